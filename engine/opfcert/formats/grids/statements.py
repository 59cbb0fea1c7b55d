"""MATLAB text as statements, and what can be known about a statement without running it."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from opfcert.errors import InputError
from opfcert.formats.files import require_count

NAME = r"[A-Za-z]\w*"
# Functions that only return a value, and so can never change a variable.
_PURE = """Inf NaN abs cell cellstr char cos end eps exp false find floor inf length log max min nan
    num2str numel ones pi repmat round sin size sprintf sqrt struct sum tan true zeros"""
_KEYWORDS = """break case catch classdef continue do else elseif end for function global if
    otherwise parfor persistent return spmd switch try until while"""
PURE = frozenset(_PURE.split())
KEYWORDS = frozenset(_KEYWORDS.split())

_TOKEN = re.compile(
    r"""(?P<comment>[%\#][^\n]*) | (?P<continued>\.\.\.[^\n]*\n?)
      | (?P<text>(?<![\w\]\)\}.'])'(?:[^'\n]++|'')*+' | "[^"\n]*")
      | (?P<open>[\[({]) | (?P<close>[\])}]) | (?P<end>[;,\n])
      | (?:[^%\#'"\[\](){};,\n.]++|\.(?!\.\.))++ | .""",
    re.VERBOSE,
)
MAX_MARKS = 1_500_000  # each may start a token; a case of 10,000 buses with commas has half as many
_BLANKS = re.compile(r"\s{2,}")  # later patterns would take the square of such a run's length
_EQUALS = re.compile(r"(?<![=~!<>])=(?!=)")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_OPERATIONS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def _one_blank(blanks: re.Match[str]) -> str:
    return "\n" if "\n" in blanks.group() else " "


def _without_block_comments(text: str) -> str:
    lines = []
    depth = 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(lines)


def statements(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """Each statement with its first line's number. Comments are left out, and so is the inside of
    each string that is not a number."""
    parts: list[str] = []
    depth = 0
    line = 1
    first = 1
    require_count(sum(map(text.count, "%#'\"[](){};,\n")), MAX_MARKS, path, "lines and marks")
    for token in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        kind = token.lastgroup
        piece = token.group()
        depth += (kind == "open") - (kind == "close")
        if depth < 0:
            raise InputError(f"{path}, line {line}: {piece} closes no bracket")
        if kind == "end" and not depth:
            if parts:
                yield first, _BLANKS.sub(_one_blank, "".join(parts)).strip()
            parts = []
        elif kind == "continued":
            parts += [" "] if parts else []
        elif kind != "comment" and (parts or piece.strip()):
            first = first if parts else line
            inside = piece[1:-1] if re.fullmatch(r".[\d.]+.", piece) else ""
            parts.append(f"'{inside}'" if kind == "text" else piece)
        line += piece.count("\n")
    if parts:
        raise InputError(f"{path}, line {first}: a bracket is never closed; is the file cut short?")


def outline(code: str) -> str:
    """The code without what is inside its brackets, and with no space around a dot or a bracket."""
    kept = []
    depth = 0
    for piece in re.split(r"([\[\](){}])", code):
        depth -= piece in ("]", ")", "}")
        kept.append("" if depth else piece)
        depth += piece in ("[", "(", "{")
    return re.sub(r"\s*([.\[\](){}])\s*", r"\1", "".join(kept)).strip()


class Assignment(NamedTuple):
    target: str
    value: str

    @classmethod
    def of(cls, statement: str) -> "Assignment | None":
        sides = _EQUALS.split(statement)
        return cls(*map(str.strip, sides)) if len(sides) == 2 else None


def only_reads(code: str, is_variable: Callable[[str], bool]) -> bool:
    """Whether code holds only numbers, text, operators, variables and pure functions."""
    if _EQUALS.search(code) or re.search(r"\+\+|--|[@!?`$\"]|[^\s!-~\u2212]", code):
        return False
    code = re.sub(rf"(?<!\w){_NUMBER}[ij]?", "0", code)
    names = re.findall(rf"(?<![\w.])({NAME}|_\w*)", code)
    return all(name in PURE or is_variable(name) for name in names)


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=float(number)):
            return number
        case ast.Name(id="pi"):
            return math.pi
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return math.sqrt(_value(argument))
        case ast.UnaryOp():
            return _OPERATIONS[type(node.op)](_value(node.operand))
        case ast.BinOp():
            return _OPERATIONS[type(node.op)](_value(node.left), _value(node.right))
    raise ValueError


def constant(code: str) -> float | None:
    """The value of arithmetic on numbers, such as 135/sqrt(3). None for anything else."""
    if len(code) > 200 or not re.fullmatch(rf"(?>{_NUMBER}|sqrt|pi|[-+*/^() ])+", code):
        return None
    if code.count("^") > 1 or re.search(r"\*\*|\+\+|--", code):  # languages differ on these
        return None
    python = re.sub(_NUMBER, lambda n: repr(float(re.sub("[dD]", "e", n.group()))) + " ", code)
    try:
        return _value(ast.parse(python.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        return None
