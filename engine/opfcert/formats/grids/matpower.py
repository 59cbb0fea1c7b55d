"""Read the tables of a MATPOWER case from a .m or .mat file. Nothing in a file is executed.

A .m file is a program. It is read only if each of its statements has one of a few forms whose
effect on the case is known. matpowercaseframes then sees only the clean rows of each table.
"""

import io
import re
import struct
import zlib
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import (
    MAX_PARTS,
    count_words,
    read_bytes,
    read_text,
    reading,
    require_count,
    require_size,
)
from opfcert.formats.grids.matpower_fields import CASE
from opfcert.formats.grids.statements import (
    KEYWORDS,
    NAME,
    PURE,
    Assignment,
    constant,
    only_reads,
    outline,
    statements,
)

FIELDS = CASE.used.split()
ADVICE = "load the case in MATPOWER and write it again with savecase"

# Several times those of a case of 10,000 buses:
MAX_LETTERS = 2**24
MAX_WORDS = 2_000_000

_COMPRESSED = 15  # the type of an element of a MAT-file
_PRINTING = ("disp", "fprintf", "warning")
_COMMANDS = ("define_constants", "clc")
_COLUMN_NAMES = ("idx_bus", "idx_gen", "idx_brch", "idx_cost", "idx_dcline")
_RESERVED = {*KEYWORDS, *_PRINTING, *_COMMANDS, *_COLUMN_NAMES, "Inf", "inf", "NaN", "nan"}
_RESERVED |= {"pi", "sqrt", "struct"}  # a variable of such a name would change what we compute
_PLACE = re.compile(rf"({NAME})(?:\.({NAME}))?(?:\.{NAME}|\(\)|\{{\}})*")


def _table(name: str, literal: str, where: str) -> np.ndarray:
    from matpowercaseframes.reader import parse_file  # imports pandas, which is slow

    body = literal[1:-1].replace(",", " ").replace(";", "\n")
    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", body)  # MATLAB also writes 1e3 as 1d3
    body = re.sub(r"[Ii]nf", "∞", body)  # the library cannot round an infinite number
    other = re.search(r"(?<![^\s,;\[])[^\s,;\[]*([_']|[iI][nN][fF]|[^\s!-~∞])[^\s,;]*", body)
    if other:
        raise InputError(f"{where}: {name} holds {other.group()[:30]!r}, not a number; {ADVICE}")
    with reading(where, "a table of numbers"):
        rows = parse_file("table", f"mpc.table = [\n{body}\n];") or []
    for number, row in enumerate(rows, 1):
        for column, cell in enumerate(row):
            if not isinstance(cell, str):
                continue
            special = cell in ("∞", "+∞", "-∞") or cell.lower() == "nan"
            row[column] = float(cell.replace("∞", "inf")) if special else constant(cell)
            if row[column] is None:
                raise InputError(
                    f"{where}: row {number} of {name} holds {cell[:30]!r}, "
                    f"which is not a number; {ADVICE}"
                )
        if len(row) != len(rows[0]):
            raise InputError(
                f"{where}: row {number} of {name} has {len(row)} columns, "
                f"and row 1 has {len(rows[0])}"
            )
    return np.array(rows, dtype=float)


@dataclass
class _CaseFile:
    """What the statements so far have set. `struct` is the variable that holds the case."""

    struct: str
    tables: dict[str, Any] = field(default_factory=dict)
    variables: set[str] = field(default_factory=set)
    has_constants: bool = False  # define_constants sets many names, all in capitals

    def _only_reads(self, code: str) -> bool:
        def is_variable(name: str) -> bool:
            constant = self.has_constants and bool(re.fullmatch(r"[A-Z][A-Z\d_]*", name))
            return name == self.struct or name in self.variables or constant

        return only_reads(code, is_variable)

    def _set_table(self, name: str, assignment: Assignment, where: str) -> None:
        value = assignment.value.replace("\u2212", "-")
        whole = outline(assignment.target) == f"{self.struct}.{name}" and name not in self.tables
        if whole and name == "version" and re.fullmatch(r"'[\d.]*'|\d+", value):
            self.tables[name] = value.strip("'")
        elif whole and re.fullmatch(r"\[[^\[\]]*\]", value):
            self.tables[name] = _table(name, value, where)
        elif whole and (number := constant(value)) is not None:
            self.tables[name] = np.array([[number]])
        else:
            raise InputError(
                f"{where}: a statement computes or changes {self.struct}.{name}, "
                f"and a case file is never executed; {ADVICE}"
            )

    def _assign(self, assignment: Assignment, where: str) -> bool:
        target, value = assignment
        if outline(value).removesuffix("()") in _COLUMN_NAMES:
            names = set(re.findall(NAME, target))
            self.variables |= names
            plain = re.fullmatch(r"\[[\w\s,~]*\]", target) and not re.search(r"\(\s*[^\s)]", value)
            return bool(plain) and not names & {self.struct, *_RESERVED}
        place = _PLACE.fullmatch(outline(target))
        if not place or place.group(1) in _RESERVED:
            return False
        variable, name = place.groups()
        if variable == self.struct and name in FIELDS:
            self._set_table(name, assignment, where)
            return True
        if variable == self.struct and name is None:
            empty = re.fullmatch(r"struct(\(\s*\))?|\[\s*\]", value)
            return target == self.struct and bool(empty) and not self.tables
        known = self._only_reads(value) and self._only_reads(target.removeprefix(variable))
        self.variables.add(variable)
        if variable == self.struct and re.search(r"\w", re.sub(r"'[^']*'", "", value)):
            self.tables[name] = np.ones(1)  # it is more than text, which is all that we need know
        return known

    def take(self, statement: str, where: str) -> None:
        form = outline(statement)
        assignment = Assignment.of(statement)
        if assignment:
            understood = self._assign(assignment, where)
        elif form.endswith("()") and form[:-2] in _PRINTING:
            understood = self._only_reads(statement.removeprefix(form[:-2]))
        else:
            understood = statement in _COMMANDS
            self.has_constants |= statement == "define_constants"
        if not understood:
            raise InputError(
                f"{where}: {statement.splitlines()[0][:40]!r} might change the tables, "
                f"and a case file is never executed; {ADVICE}"
            )


def _require_dead(rest: list[tuple[int, str]], ended: bool, path: Path) -> None:
    """What follows `return` or `end` never runs, unless it replaces a function that we know."""
    known = {*_RESERVED, *PURE}
    for at, (line, statement) in enumerate(rest):
        header = re.match(rf"function\b\s*(?:[^=(]*=\s*)?({NAME})", statement)
        if (ended and not at and not header) or (header and header.group(1) in known):
            raise InputError(
                f"{path}, line {line}: {statement[:40]!r} might change the tables; {ADVICE}"
            )


def read_m(path: Path) -> dict[str, Any]:
    text = read_text(path)
    require_count(len(text), MAX_LETTERS, path, "characters, too many for 10,000 buses")
    require_count(count_words(text), MAX_WORDS, path, "numbers and words")
    found = list(islice(statements(text, path), MAX_PARTS + 1))
    require_count(len(found), MAX_PARTS, path, "statements or more")
    first = found[0][1] if found else ""
    header = re.fullmatch(rf"function\s*\[?\s*({NAME})\s*\]?\s*=\s*[\w-]+\s*(\([\w\s,]*\))?", first)
    owners = (re.match(rf"({NAME})\s*\.\s*bus\s*=", statement) for _, statement in found)
    owner = header or next(filter(None, owners), None)
    if owner is None:
        raise InputError(f"{path} holds no MATPOWER case of version 2 (no mpc.bus); {ADVICE}")
    file = _CaseFile(owner.group(1))
    for at, (line, statement) in enumerate(found[bool(header) :], bool(header)):
        if statement == "return" or (header and statement in ("end", "endfunction")):
            _require_dead(found[at + 1 :], statement != "return", path)
            break
        file.take(statement, f"{path}, line {line}")
    return file.tables


def _require_small_unpacked(data: bytes, path: Path) -> None:
    """Refuse a MAT-file that is too large once it is unpacked.

    After a header of 128 bytes, each element starts with its type and its length.
    """
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])  # version 4 has neither, and no compression
    at = 128
    size = 0
    while order and at + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        stream = zlib.decompressobj()
        for start in range(at + 8, at + 8 + length, 2**16) if kind == _COMPRESSED else ():
            size += len(stream.decompress(data[start : min(start + 2**16, at + 8 + length)]))
            require_size(size, f"{path}, unpacked,")
        at += 8 + length
        if not length:
            break


def read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    data = read_bytes(path)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MAT-file of version 7.3; save it again with the -v7 option")
    with reading(path, "a MAT-file"):
        _require_small_unpacked(data, path)
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    cases = [v for v in (variables, *variables.values()) if isinstance(v, dict) and "bus" in v]
    if len(cases) != 1:
        raise InputError(f"{path} must hold one MATPOWER case, and holds {len(cases)}")
    return cases[0]
