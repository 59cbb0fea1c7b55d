"""The .m reader on generated statements: it gives the case that MATLAB would, or it refuses."""

import itertools
import math

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.formats.grids.statements import constant

CLEAN = tiny.as_matlab(tiny.two_bus())
NEXT_LINE = len(CLEAN.splitlines()) + 1
CHANGES = (
    "mpc.branch(:, 6) = 20",
    "mpc . branch(1, 6) = 20",
    "mpc.branch(1, 6) ... a note\n = 20",
    "mpc(1).branch(1, 6) = 20",
    "mpc.('branch')(1, 6) = 20",
    "mpc.branch(1, 6) -= 60",
    "mpc.baseMVA++",
    "[mpc.baseMVA, x] = deal(1, 2)",
    "[x mpc] = idx_bus",
    "mpc = derate(mpc)",
    "mpc = struct()",
    "mpc.version = '1'",
    "eval('mpc.branch(1, 6) = 20')",
    "evalc('mpc.branch(1, 6) = 20')",
    "assignin('caller', 'mpc', 1)",
    "derate",
    "load other.mat",
    "clear mpc",
)
DISGUISES = (
    "{}",
    "x = 1; {};",
    "x = 1, {}",
    "x = 'it''s % fine'; {}",
    "x = [1 2]'; {}; y = [3]'",
    "if (1 ~= 0) {}; end",
    "if x {}, end",
    "for k = 1:2 {}; end",
    "for (k = 1) {}; end",
    "while (1) {}; break; end",
    "try {}; end",
    "switch 1, case 1, {}; end",
    "x = ({});",
    "x = y = {};",
    "x({}) = 1;",
    "mpc.note = {{{}}};",
    "disp({});",
    "disp(1) {}",
    "fprintf('%d', 1); {}",
    "function helper(), end, {}",
    "end, {}",
)
HARMLESS = (
    "x = 1",
    "x = [1 2; 3 4]'",
    "Vbase = mpc.bus(1, 10) * 1e3",
    "mpc.note = 'mpc.bus = 1; % eval'",
    'mpc.title = "a ] b"',
    "mpc.areas = [1 1]",
    "mpc.names = {'a'; 'b'}",
    "mpc.order.qty(2) = sqrt(4) >= 1",
    "mpc.areas = zeros(size(mpc.branch, 1), 2)",
    "define_constants; Sbase = mpc.gen(1, PMAX)",
    "[PQ, PV, ~, NONE] = idx_bus; k = PV",
    "disp('loaded')",
    "fprintf('%d buses\\n', size(mpc.bus, 1))",
    "% mpc.bus = 1",
)


def load(text, folder):
    (folder / "grid.m").write_text(text)
    return opfcert.load_case(folder / "grid.m")


@pytest.mark.parametrize("disguise", DISGUISES)
def test_no_change_gets_through_in_any_disguise(disguise, tmp_path):
    for change in CHANGES:
        with pytest.raises(opfcert.InputError, match=f"line {NEXT_LINE}: "):
            load(CLEAN + disguise.format(change), tmp_path)


def test_harmless_statements_in_any_order_change_nothing(tmp_path):
    rng, expected = np.random.default_rng(0), opfcert.load_case(tiny.two_bus()).fingerprint
    endings = ("", "end", "return\nmpc.bus = 1", "end\nfunction x = unused()\nx = 1;\nend")
    for ending in itertools.islice(itertools.cycle(endings), 40):
        text = "".join(line + rng.choice([";\n", "\n", ",\n"]) for line in rng.choice(HARMLESS, 6))
        assert load(CLEAN + text + ending, tmp_path).fingerprint == expected, text


@pytest.mark.parametrize(
    "text", ["pi = 3;", "sqrt = [1 2 3];", "Inf = 0;", "return\nfunction y = sqrt(x)\ny = 1;"]
)
def test_nothing_may_redefine_what_arithmetic_uses(text, tmp_path):
    with pytest.raises(opfcert.InputError, match="might change the tables"):
        load(CLEAN + text, tmp_path)


def test_constant_arithmetic_is_read(tmp_path):
    text = CLEAN.replace("100.0;", "50 / 3;").replace("\t80\t", "\t135/sqrt(3)\t")
    grid = load(text.replace("\t150\t", "\t-(2-5)*1d2\t"), tmp_path)
    assert (grid.base_mva, grid.rating[0], grid.gen_max[0]) == (50 / 3, 135 / math.sqrt(3), 300)


@pytest.mark.parametrize(
    "cell", ["80 - 1", "80+ 1", "(80 + 1)", "8_0", "80'", "2^3^2", "1/0", "８０"]
)
def test_a_cell_that_could_be_read_in_two_ways_is_refused(cell, tmp_path):
    with pytest.raises(opfcert.InputError, match="not a number"):
        load(CLEAN.replace("\t80\t", f"\t{cell}\t"), tmp_path)


def test_generated_arithmetic_has_its_value():
    rng = np.random.default_rng(0)

    def expression(depth):
        if not depth:
            value = round(rng.uniform(0.5, 9), 2)
            return rng.choice([f"{value}", f"{value}e0", f"0{value}D0"]), value
        (left, a), (right, b) = expression(depth - 1), expression(rng.integers(depth))
        values = {"+": a + b, "-": a - b, "*": a * b, "/": a / (b or math.nan)}
        sign = rng.choice(list(values))
        return f"({left}){sign}({right})", values[sign]

    for text, value in (expression(3) for _ in range(200)):
        assert constant(text) == (None if math.isnan(value) else pytest.approx(value)), text
    assert [constant(text) for text in ("-2^2", "2^-1", "1-2-3", "8/2/2")] == [-4, 0.5, -4, 2]
