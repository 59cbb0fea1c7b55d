"""Which environment make takes, and where it refuses to make one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TOP = Path(__file__).parents[2]


@pytest.fixture
def clone(tmp_path):
    for name in ("locks", ".ci"):
        shutil.copytree(TOP / name, tmp_path / name)
    (tmp_path / "engine" / "opfcert").mkdir(parents=True)
    for name in ("Makefile", "pyproject.toml", "engine/opfcert/version.py"):
        shutil.copy(TOP / name, tmp_path / name)
    return tmp_path


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def make(clone, *arguments, **variables):
    environment = {"PATH": f"{clone}:{os.environ['PATH']}", **variables}
    command = ["make", *arguments]
    return subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True)


def planned(clone, goal, variable="CONDA_PREFIX", name="mine", flags=""):
    """What make would do while an environment with this Python's packages is active."""
    script(clone / name / "bin" / "python", f'exec "{sys.executable}" {flags} "$@"')
    plan = make(clone, "--dry-run", goal, **{variable: str(clone / name)}).stdout
    assert not (clone / ".venv" / "installed").exists()
    return plan


@pytest.mark.parametrize(
    ("command", "answer", "text"),
    [("uname", "echo Darwin x86_64", "Apple silicon"), ("python3", "exit 1", "3.11, 3.12 or 3.13")],
)
def test_make_stops_on_an_unsupported_platform_before_any_download(command, answer, text, clone):
    for name in (command, "python3.11", "python3.12", "python3.13"):
        script(clone / name, answer)
    done = make(clone, "test")
    assert done.returncode and text in done.stderr and not (clone / ".venv").exists()


@pytest.mark.parametrize("variable", ["CONDA_PREFIX", "VIRTUAL_ENV"])
def test_an_active_environment_with_opfcert_is_used(variable, clone):
    plan = planned(clone, "reproduce", variable)
    assert ".venv" not in plan
    assert f"PYTHONPATH='{clone}/engine:{clone}/helpers' '{clone}/mine'/bin/opfcert" in plan


def test_one_with_another_version_is_left_alone(clone):
    (clone / "engine" / "opfcert" / "version.py").write_text('VERSION = "99.0"')
    assert "lacks opfcert 99.0, so make uses .venv" in planned(clone, "reproduce")


def test_the_help_lists_a_users_targets_first(clone):
    for_users, for_developers = make(clone, "help").stdout.split("\n\n")
    assert "make reproduce" in for_users and "make lint" in for_developers


def test_the_lab_opens_handouts_and_keeps_a_students_answers(clone):
    (clone / ".venv").mkdir()
    script(clone / ".venv" / "bin" / "python", "mkdir -p results/handouts; echo wrote them")
    script(clone / ".venv" / "bin" / "jupyter", 'echo opened "$2"')
    (clone / ".venv" / "installed").touch()
    printed = [make(clone, "--silent", "lab", *more).stdout for more in ([], *[["HANDOUTS=1"]] * 2)]
    opened = "opened results/handouts\n"
    assert printed == ["opened notebooks\n", f"wrote them\n{opened}", opened]


def test_one_without_opfcert_is_left_alone(clone):
    plan = planned(clone, "reproduce", flags="-S")
    assert "mine" not in plan and "locks/newest.txt" in plan


@pytest.mark.parametrize("requirement", ["absent>=1", "pytest<1"])
def test_one_that_lacks_what_the_goal_needs_is_left_alone(requirement, clone):
    project = clone / "pyproject.toml"
    project.write_text(project.read_text().replace("dev = [", f'dev = ["{requirement}",'))
    plan = planned(clone, "test")
    assert f"lacks {requirement}, so make uses .venv" in plan and "mine" not in plan
    assert ".venv" not in planned(clone, "reproduce")


def test_the_projects_own_environment_is_kept_up_to_date_while_it_is_active(clone):
    assert "locks/newest.txt" in planned(clone, "reproduce", "VIRTUAL_ENV", ".venv")
