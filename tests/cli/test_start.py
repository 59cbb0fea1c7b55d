"""The command in a broken or read-only installation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import opfcert
from opfcert.search.compiling import sources_digest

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


def test_a_change_to_any_compiled_file_renames_all_compiled_code(package):
    files = [path for path in package.rglob("*.py") if "\n@compiled" in path.read_text()]
    files += [package / "tuning.py", package / "tolerances.py"]
    digests = {sources_digest.__wrapped__(package)}
    for path in files:
        path.write_text(path.read_text() + "\n")
        digests.add(sources_digest.__wrapped__(package))
    assert len(digests) == len(files) + 1 > 5
    from opfcert.search.lp.branching import dive

    assert sources_digest() in dive._cache._impl.filename_base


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
