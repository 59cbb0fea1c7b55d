"""Read a PYPOWER case from its .py file, as data. Nothing in the file is run.

It may hold imports, and one function that fills a dictionary with numbers and returns it.
"""

import ast
import math
import operator
from pathlib import Path
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.files import read_text, reading, require_count
from opfcert.formats.grids.matpower import MAX_LETTERS

MAX_MARKS = 1_500_000  # Python's parser takes some hundred bytes for each
_ADVICE = "pass the dictionary that its function returns in Python"
_NUMBERS = {"inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan, "pi": math.pi}
_TABLES = ("numpy.array", "numpy.asarray")
_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.USub: operator.neg, ast.UAdd: operator.pos},
}


class _CaseFile:
    def __init__(self, path: Path):
        self.path = path
        self.names = {"float": "float"}  # what each imported name stands for

    def refusal(self, node: Any) -> InputError:
        return InputError(
            f"{self.path}, line {node.lineno}: {ast.unparse(node).splitlines()[0][:40]!r} is more "
            f"than data, and a case file is never run; {_ADVICE}"
        )

    def _meaning(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):
            return f"{self._meaning(node.value)}.{node.attr}"
        return self.names.get(node.id, "") if isinstance(node, ast.Name) else ""

    def _number(self, node: ast.expr) -> float:
        value = self.value(node)
        if not isinstance(value, float):
            raise self.refusal(node)
        return value

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Constant(str() as text):
                return text
            case ast.List(parts) | ast.Tuple(parts):
                return [self.value(part) for part in parts]
            case ast.Dict(keys, values) if all(isinstance(key, ast.Constant) for key in keys):
                return {k.value: self.value(v) for k, v in zip(keys, values, strict=True)}  # type: ignore[union-attr]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._number(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._number(left), self._number(right))
            case ast.Call(function, [rows], keywords) if self._meaning(function) in _TABLES:
                kinds = {(keyword.arg, self._meaning(keyword.value)) for keyword in keywords}
                if kinds <= {("dtype", "float"), ("dtype", "numpy.float64")}:
                    return self.value(rows)
        module, _, name = self._meaning(node).partition(".")
        if module not in ("numpy", "math") or name not in _NUMBERS:
            raise self.refusal(node)
        return _NUMBERS[name]

    def is_preamble(self, statement: ast.stmt) -> bool:
        """A text, or an import, which is then noted."""
        match statement:
            case ast.Import(aliases):
                self.names |= {alias.asname or alias.name: alias.name for alias in aliases}
            case ast.ImportFrom("numpy", [ast.alias("*")], 0):
                self.names |= {name: f"numpy.{name}" for name in ("array", "asarray", *_NUMBERS)}
            case ast.ImportFrom(module, aliases, 0) if aliases[0].name != "*":
                self.names |= {a.asname or a.name: f"{module}.{a.name}" for a in aliases}
            case _:
                return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
        return True

    def returned(self, function: ast.FunctionDef) -> dict[str, Any]:
        case = {}
        owner = None
        for statement in (s for s in function.body if not self.is_preamble(s)):
            match statement:
                case ast.Assign([ast.Name(name)], ast.Dict() as value) if owner is None:
                    case = self.value(value)
                    owner = name
                case ast.Assign([ast.Subscript(ast.Name(name), ast.Constant(key))], value) if (
                    name == owner
                ):
                    case[key] = self.value(value)
                case ast.Return(ast.Name(name)) if name == owner:
                    return case
                case ast.Return(ast.Dict() as value):
                    return self.value(value)
                case _:
                    raise self.refusal(statement)
        raise InputError(f"{self.path}: its function {function.name} returns no case")


def read_py(path: Path) -> dict[str, Any]:
    text = read_text(path)
    file = _CaseFile(path)
    functions = []
    require_count(len(text), MAX_LETTERS, path, "characters, too many for 10,000 buses")
    marks = sum(map(text.count, ",;\n([{+-*/|&^%<>=@~'\""))
    require_count(marks, MAX_MARKS, path, "lines and marks")
    with reading(path, "a Python file"):
        for statement in ast.parse(text).body:
            if isinstance(statement, ast.FunctionDef) and not statement.decorator_list:
                functions.append(statement)
            elif isinstance(statement, ast.If) and not statement.orelse:
                if ast.unparse(statement.test) != "__name__ == '__main__'":
                    raise file.refusal(statement)
            elif not file.is_preamble(statement):
                raise file.refusal(statement)
        if len(functions) != 1:
            raise InputError(f"{path} has {len(functions)} functions, and a PYPOWER case has one")
        return file.returned(functions[0])
