"""`--output-layout`: a network's outputs as blocks, such as pg,qg,vm:buses,va:buses."""

import re
from typing import NamedTuple

from opfcert.errors import InputError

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
