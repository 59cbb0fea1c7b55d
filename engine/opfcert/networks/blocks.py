"""`--output-layout`: a network's outputs as blocks, such as pg,qg,vm:buses,va:buses."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from opfcert.errors import InputError
from opfcert.power.grid import Grid

SETPOINTS = ("pg", "vm")
OTHERS = ("qg", "va", "pf", "pt", "qf", "qt")
_BLOCK = re.compile(r"(\w+)(?::(generators|buses))?(?::([1-9]\d{0,8}))?", re.ASCII)


class Block(NamedTuple):
    name: str
    of_buses: bool  # else it has an output for each generator
    size: int | None  # of its outputs, if that is stated

    def __str__(self) -> str:
        return self.name + ":buses" * self.of_buses + (f":{self.size}" if self.size else "")


def blocks_of(layout: str) -> list[Block]:
    blocks: list[Block] = []
    for text in map(str.strip, str(layout).split(",")):
        match = _BLOCK.fullmatch(text)
        if not match or match[1] not in SETPOINTS + OTHERS:
            raise InputError(
                f"--output-layout has the block {text[:40]!r}; a block is one of "
                f"{', '.join(SETPOINTS + OTHERS)}, and may go on with :buses or with its size, "
                "as in pg,qg,vm:buses,pf:20"
            )
        block = Block(match[1], match[2] == "buses", int(match[3]) if match[3] else None)
        if block.name in [earlier.name for earlier in blocks]:
            raise InputError(f"--output-layout has the block {block.name} twice")
        blocks.append(block)
    return blocks


def layout_of(blocks: list[Block]) -> str:
    return ",".join(map(str, blocks))


class Placed(NamedTuple):
    """The blocks on one grid. For the row of each generator, it has the output that sets it."""

    sized: str  # the layout, with the size of each block
    dispatch: dict[int, int]
    voltages: dict[int, int]


def _of_generators(block: Block, numbers: Sequence[int], grid: Grid) -> dict[int, int]:
    """For the row of each generator, its place in a block that stands for these numbers."""
    places = {number: place for place, number in enumerate(numbers)}
    rows = grid.listing.gen_rows
    if not block.of_buses:
        return {row: places[row] for row in rows}
    buses = grid.bus_number[grid.gen_bus].tolist()
    shared = [bus for bus, count in Counter(buses).items() if count > 1]
    if block.name == "pg" and shared:
        raise InputError(f"bus {shared[0]} has several generators, so pg cannot be for the buses")
    return {row: places[bus] for row, bus in zip(rows, buses, strict=True)}


def _placed(
    blocks: list[Block], grid: Grid, gens: Sequence[int], buses: Sequence[int]
) -> tuple[Placed, int] | None:
    """The blocks if they are for these generators and buses, and the outputs that they then take.

    None if the size of a block says otherwise.
    """
    found: dict[str, dict[int, int]] = {"pg": {}, "vm": {}}
    sized = []
    start = 0
    for block in blocks:
        numbers = buses if block.of_buses else gens
        if block.name in SETPOINTS and block.size not in (None, len(numbers)):
            return None
        if block.name == "pg" or (block.name == "vm" and grid.physics.has_voltages):
            places = _of_generators(block, numbers, grid)
            found[block.name] = {row: start + place for row, place in places.items()}
        size = block.size or len(numbers)
        sized.append(block._replace(size=size))
        start += size
    return Placed(layout_of(sized), found["pg"], found["vm"]), start


def placements(layout: str, grid: Grid, n_outputs: int) -> list[Placed]:
    """All that fit. A block may or may not count the generators and buses that are left out."""
    listing = grid.listing
    meanings = product(
        (listing.gen_rows, listing.gen_table), (grid.bus_number.tolist(), listing.all_buses)
    )
    each = (_placed(blocks_of(layout), grid, gens, buses) for gens, buses in meanings)
    possible = list(filter(None, each))
    if not possible:
        raise InputError(
            f"the sizes in --output-layout {layout} do not fit {grid.name}, which has "
            f"{grid.n_gen} generators and {grid.n_bus} buses in service"
        )
    distinct: list[Placed] = []
    for placed, size in possible:
        if size <= n_outputs and all(placed[1:] != other[1:] for other in distinct):
            distinct.append(placed)
    if not distinct:
        raise InputError(
            f"the network has {n_outputs} outputs, and on {grid.name} --output-layout {layout} "
            f"needs {min(size for _, size in possible)}"
        )
    return distinct
