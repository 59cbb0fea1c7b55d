"""The command in a broken or read-only installation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import opfcert

PACKAGE = Path(opfcert.__file__).parent


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(PACKAGE, tmp_path / "opfcert", ignore=shutil.ignore_patterns("__py*"))


def python(*arguments, path, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    environment |= {"PYTHONPATH": str(path), **variables}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("fault", ["raise ImportError('broken')", "raise SystemExit(1)", "exit(0)"])
def test_a_broken_library_is_status_4(fault, tmp_path):
    (tmp_path / "highspy.py").write_text(fault)
    done = python("-m", "opfcert", "certify", "case9", "net.npz", path=tmp_path)
    assert done.returncode == 4 and "highspy.py" in done.stderr


@pytest.mark.parametrize("error", [SystemExit(0), SystemExit(3), MemoryError(), BaseException()])
def test_no_internal_error_looks_like_a_verdict(error, cli, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(opfcert, "load_case", fail)
    assert cli("certify", "case9", "net.npz")[0] == 4


@pytest.mark.slow
def test_it_works_where_nothing_can_be_written(package, tmp_path):
    """A file in the place of each cache folder stops the superuser too."""
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    code = "import opfcert.search.lp.simplex as s; print(s.__file__, s.new_tableau(2, 3)[0].shape)"
    done = python("-c", code, path=tmp_path, HOME=os.devnull)
    assert done.stdout.startswith(str(package)) and "(3, 3)" in done.stdout, done.stderr
    assert python("-m", "opfcert", "--help", path=tmp_path, HOME=os.devnull).returncode == 0
    assert not list(package.rglob("*.nb?"))


INNER = """
from small.search.compiling import compiled
from small.tolerances import TOLERANCE
from small.tuning import TUNING

@compiled
def inner():
    return 100 + TUNING + TOLERANCE
"""
OUTER = """
from small.inner import inner
from small.search.compiling import compiled

@compiled
def outer():
    return inner()

print(outer(), sum(outer.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_compiled_code_is_kept_until_what_it_calls_or_reads_changes(tmp_path):
    package = tmp_path / "small"
    (package / "search").mkdir(parents=True)
    shutil.copy(PACKAGE / "search" / "compiling.py", package / "search")
    sources = {"inner": INNER, "outer": OUTER, "tuning": "TUNING = 10"}
    sources["tolerances"] = "TOLERANCE = 1"
    for name, source in sources.items():
        (package / f"{name}.py").write_text(source)

    def result_and_hits():
        return python("-B", "-c", "import small.outer", path=tmp_path).stdout.split()

    assert result_and_hits() == ["111", "0"]
    assert result_and_hits() == ["111", "1"]
    for name, result in (("inner", "211"), ("tuning", "221"), ("tolerances", "222")):
        (package / f"{name}.py").write_text(sources[name].replace("1", "2"))
        assert result_and_hits() == [result, "0"]


@pytest.mark.slow
def test_no_proof_compiles_what_the_warm_up_has_not():
    code = f"""if True:
        import gc, numba, opfcert
        from opfcert.verify.warmup import warm_up

        def known():
            found = [f for f in gc.get_objects() if type(f) is numba.core.registry.CPUDispatcher]
            return {{(f.__name__, str(signature)) for f in found for signature in f.signatures}}

        warm_up()
        before = known()
        network = "{PACKAGE.parents[1]}/results/paper/networks/case39-paper-0.npz"
        for solver in ("lp", "lifted"):
            opfcert.certify("case39", network, metrics="gen", solver=solver, threads=1)
        print(len(before) > 5, known() - before)"""
    done = python("-c", code, path=PACKAGE.parent)
    assert done.stdout == "True set()\n", done.stdout + done.stderr
