"""Show a benchmark's tables, and write them into docs/performance.md."""

import sys
from collections.abc import Sequence
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"

Row = Sequence[str]


def show(name: str, titles: Row, rows: Sequence[Row], write: bool | None = None) -> None:
    """Print the table. A run without options is the page's own, and also writes it there."""
    # Pandas comes with this import, and must not count in the memory of a measured process.
    from opfcert.report.render import markdown_table, with_block

    table = markdown_table(titles, rows)
    print(table, flush=True)
    if write is None:
        write = len(sys.argv) == 1
    if write:
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(with_block(page, name, table), encoding="utf-8")


def megabytes(*runs) -> str:
    """The peak memory of the largest of these runs."""
    return f"{max(run.megabytes for run in runs):.0f}"


def seconds(value: float) -> str:
    """Two digits, or whole seconds from 10 on."""
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"
