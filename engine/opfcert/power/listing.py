"""Where a grid's elements stand in its case file. Options and networks name them that way."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Listing:
    """Rows count from 1, and include the elements that are out of service."""

    gen_rows: tuple[int, ...]  # the row of each generator of the grid
    line_rows: tuple[int, ...]  # the row of each line of the grid
    gen_table: tuple[int, ...]  # the row of each generator that the file lists, or else 0
    all_buses: tuple[int, ...]  # the numbers in the case's table, with any that are left out
    listed_loads: tuple[int, ...] = ()  # the file's own list of load buses, if it has one
    lumped_loads: int = 0  # the length of that list, if some entry is not its bus's whole load
