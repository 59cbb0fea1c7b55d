"""Read the tables of a MATPOWER case from a .m or .mat file. Nothing in a file is executed.

matpowercaseframes finds tables with regular expressions, which comments, commas and later
statements mislead. So the text is first split into MATLAB statements, and it only sees clean rows.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import read_bytes, read_text, reading

FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline", "A", "N")
ADVICE = "load the case in MATPOWER and write it again with savecase"

_TOKEN = re.compile(
    r"""(?P<comment>[%\#][^\n]*) | (?P<continued>\.\.\.[^\n]*\n?)
      | (?P<text>(?<![\w\]\)\}.'])'(?:[^'\n]|'')*' | "[^"\n]*")
      | (?P<open>[\[({]) | (?P<close>[\])}]) | (?P<end>[;,\n])
      | (?:[^%\#'"\[\](){};,\n.]|\.(?!\.\.))+ | .""",
    re.VERBOSE,
)
_ASSIGNMENT = re.compile(r"(\[[^\]]*\]|\w+(?:\s*[.({][^=]*)?)\s*[-+*/^]?=(?!=)\s*(.*)", re.DOTALL)
_HARMLESS = re.compile(r"end|endfunction|define_constants|clc|(?:disp|fprintf|warning)\s*\(.*")


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(lines)


def _statements(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """Each statement with its first line's number, less comments and the insides of strings."""
    parts: list[str] = []
    depth, line, first = 0, 1, 1
    for token in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        kind, piece = token.lastgroup, token.group()
        depth += (kind == "open") - (kind == "close")
        if kind == "end" and depth <= 0:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif kind == "continued":
            parts += [" "] if parts else []
        elif kind != "comment" and (parts or piece.strip()):
            first = first if parts else line
            parts.append("''" if kind == "text" else piece)
        line += piece.count("\n")
    if parts:
        raise InputError(f"{path}, line {first}: a bracket is never closed; is the file cut short?")


def _table(field: str, literal: str, where: str) -> np.ndarray:
    from matpowercaseframes.reader import parse_file  # imports pandas, which is slow

    body = literal[1:-1] if literal.startswith("[") and literal.endswith("]") else literal
    body = body.replace(",", " ").replace(";", "\n").replace("\u2212", "-")
    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", body)  # MATLAB also writes 1e3 as 1d3
    with reading(where, "a table of numbers"):
        # Infinity is spelt out only after parsing, because the library rounds what it reads.
        rows = parse_file("table", f"mpc.table = [\n{body.lower().replace('inf', '∞')}\n];") or []
    for number, row in enumerate(rows, 1):
        for column, cell in enumerate(row):
            if not isinstance(cell, str):
                continue
            if cell not in ("∞", "+∞", "-∞", "nan"):
                raise InputError(
                    f"{where}: row {number} of {field} holds {cell[:30]!r}, "
                    f"which is not a plain number; {ADVICE}"
                )
            row[column] = float(cell.replace("∞", "inf"))
        if len(row) != len(rows[0]):
            raise InputError(
                f"{where}: row {number} of {field} has {len(row)} columns, "
                f"and row 1 has {len(rows[0])}"
            )
    return np.array(rows, dtype=float)


def read_m(path: Path) -> dict[str, Any]:
    statements = list(_statements(read_text(path), path))
    header = re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statements[0][1]) if statements else None
    owners = (re.match(r"(\w+)\s*\.\s*bus\s*=", statement) for _, statement in statements)
    owner = header or next(filter(None, owners), None)
    if owner is None:
        raise InputError(f"{path} holds no MATPOWER case of version 2 (no mpc.bus); {ADVICE}")
    struct = owner.group(1)
    tables: dict[str, Any] = {}
    for line, statement in statements[bool(header) :]:
        where = f"{path}, line {line}"
        if re.match(r"(return|function)\b", statement):
            break
        assignment = _ASSIGNMENT.fullmatch(statement)
        fresh = not tables and re.fullmatch(r"\w+\s*=\s*struct(\(\))?", statement)
        if fresh or _HARMLESS.fullmatch(statement):
            continue
        if assignment is None:
            raise InputError(
                f"{where}: {statement.splitlines()[0][:40]!r} might change the tables, "
                f"and a case file is never executed; {ADVICE}"
            )
        target, value = re.sub(r"\s*\.\s*", ".", assignment.group(1)).strip(), assignment.group(2)
        touched = re.findall(rf"(?:^|^\[.*?\b){struct}\b(?:\.(\w+))?", target)
        if not any(field in FIELDS or not field for field in touched):
            continue
        field = touched[0]
        literal = re.fullmatch(r"\[[^\[\]]*\]|[-+]?[\d.]+([eEdD][-+]?\d+)?", value)
        if target != f"{struct}.{field}" or field in tables or not literal:
            raise InputError(
                f"{where}: a statement computes or changes {f'{struct}.{field}'.rstrip('.')}, "
                f"and a case file is never executed; {ADVICE}"
            )
        tables[field] = _table(field, value, where)
    return tables


def read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    data = read_bytes(path)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MAT-file of version 7.3; save it again with the -v7 option")
    with reading(path, "a MAT-file"):
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    cases = [v for v in (variables, *variables.values()) if isinstance(v, dict) and "bus" in v]
    if len(cases) != 1:
        raise InputError(f"{path} must hold one MATPOWER case, and holds {len(cases)}")
    return cases[0]
