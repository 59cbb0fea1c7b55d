"""Faults to plant in what the proofs rest on, each with the tests that must notice it.

`python tests/faults.py` plants those whose file or tests have changed since they were last caught.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from planted import FAULTS

TESTS = Path(__file__).parent
SOURCE = TESTS.parent / "engine" / "opfcert"
CAUGHT = TESTS / "data" / "faults_caught.json"


def digest(fault):
    texts = (SOURCE / fault.file).read_text(), (TESTS / fault.test_file).read_text(), repr(fault)
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


def escape(fault):
    """What the tests print if they miss the fault, or None. A mere crash does not count."""
    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copytree(SOURCE, Path(folder, "opfcert")) / fault.file
        path.write_text(path.read_text().replace(fault.text, fault.faulty))
        options = "-x", "--tb=line", "-p", "no:cacheprovider", "-k", fault.tests
        done = subprocess.run(
            [sys.executable, "-m", "pytest", *options, TESTS / fault.test_file],
            env=os.environ | {"PYTHONPATH": folder},
            capture_output=True,
            text=True,
        )
    noticed = re.search(r"\.py:\d+: (assert|AssertionError|Failed|\S*SolverError)", done.stdout)
    return None if done.returncode == 1 and noticed else done.stdout[-2000:]


def main(faults=FAULTS, record=CAUGHT):
    before = json.loads(record.read_text()) if record.exists() else {}
    now = {name: digest(fault) for name, fault in faults.items()}
    caught = {name: key for name, key in now.items() if before.get(name) == key}
    due = [name for name in faults if name not in caught]
    with ThreadPoolExecutor(2) as pool:
        for name, output in zip(due, pool.map(escape, map(faults.get, due)), strict=True):
            print(f"caught: {name}" if output is None else f"MISSED: {name}\n{output}", flush=True)
            caught |= {name: now[name]} if output is None else {}
            record.write_text(json.dumps(caught, indent=1, sort_keys=True) + "\n")
    print(f"{len(due)} faults were planted, and {len(faults) - len(due)} are as they were caught.")
    return int(len(caught) < len(faults))


if __name__ == "__main__":
    sys.exit(main())
