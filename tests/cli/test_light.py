"""The command with only the engine and what it requires. `make check-wheel` installs just that."""

import subprocess
import sys
import tomllib
from functools import cache
from importlib.metadata import distribution, packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import opfcert
import tiny
from opfcert.extras import EXTRAS

pytestmark = [pytest.mark.heavy]

TOP = Path(__file__).parents[2]
KERAS = TOP / "tests" / "data" / "keras2" / "sequential-2.15.keras"
ENGINE = tomllib.loads((TOP / "engine" / "pyproject.toml").read_text())["project"]
WHOLE = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]
HELPERS = [f"opfcert.{path.name}" for path in (TOP / "helpers" / "opfcert").iterdir()]
SCALING = "--inputs mw --outputs mw"


@cache
def absent():
    """The modules of all packages that the light ones do not require."""
    wanted = list(ENGINE["dependencies"])
    light = {"opfcert"}
    while wanted:
        needed = Requirement(wanted.pop())
        name = canonicalize_name(needed.name)
        if name not in light and (not needed.marker or needed.marker.evaluate({"extra": ""})):
            light.add(name)
            wanted += distribution(name).requires or []
    owners = packages_distributions().items()
    heavy = {module for module, names in owners if light.isdisjoint(map(canonicalize_name, names))}
    return sorted(heavy - sys.stdlib_module_names)


def run(*lines):
    """The commands' statuses, and what they wrote to standard error."""
    code = f"""if True:
        import importlib.metadata, sys
        sys.modules |= dict.fromkeys({absent() + HELPERS})
        importlib.metadata.entry_points = lambda **_: importlib.metadata.EntryPoints()
        from opfcert.cli import main
        print(*[int(main(line.split())) for line in {lines}])"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return [*map(int, done.stdout.splitlines()[-1].split())], done.stderr


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    opfcert.save_network(tiny.two_neurons(), "net.npz")


def test_it_certifies_and_checks():
    assert {"tensorflow", "keras", "jupyterlab", "gurobipy", "matplotlib"} <= set(absent())
    statuses, errors = run(
        "export grid.m net.npz --out net.onnx",
        f"certify grid.m net.onnx {SCALING} --out c.json --witness-csv w.csv --cache cache",
        f"check c.json grid.m net.onnx {SCALING} --solver highs",
        "certify grid.m net.npz --require gen=4",
        f"certify case9 {TOP}/results/paper/networks/case9-paper-0.npz --require gen=50",
    )
    assert statuses == [0, 0, 0, 1, 0], errors


def test_whatever_is_missing_is_named_before_anything_is_written():
    Path("net.keras").write_bytes(KERAS.read_bytes())
    remedies = {
        "certify grid.m net.npz --out c.json --plot p.png": "[plot]",
        f"certify case9 net.keras {SCALING}": "[train]",
        "certify grid.m net.npz --solver cbc": "[solvers]",
        "certify grid.m net.npz --solver gurobi": "[solvers]",
        "certify case39 net.npz": "[pglib]",
        "train grid.m --out new.npz": "[train]",
        "reproduce --profile smoke": "`pip install .`",
    }
    statuses, errors = run(*remedies)
    assert set(statuses) <= {2, 4} and len(list(Path().iterdir())) == 3
    for remedy, line in zip(remedies.values(), errors.splitlines(), strict=True):
        assert remedy in line


def test_each_extra_is_named_for_just_its_own_packages():
    owners = {
        canonicalize_name(Requirement(text).name): extra
        for extra, texts in ENGINE["optional-dependencies"].items()
        for text in texts
    }
    assert owners == EXTRAS


def test_the_full_install_has_all_that_the_engine_names_in_the_same_ranges():
    def named(project):
        return set(project["dependencies"]).union(*project["optional-dependencies"].values())

    assert set(ENGINE["dependencies"]) <= set(WHOLE["dependencies"])
    assert named(ENGINE) <= named(WHOLE)
