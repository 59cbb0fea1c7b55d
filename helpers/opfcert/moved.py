"""The old names of modules that have moved. Copies of released notebooks import them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

NEW_NAMES = {
    "opfcert.learning.metrics": "opfcert.networks.errors",
    "opfcert.learning.predictor": "opfcert.networks.predictor",
    "opfcert.power.bases": "opfcert.power.dc.bases",
    "opfcert.power.dataset": "opfcert.formats.datasets",
    "opfcert.power.dcopf": "opfcert.power.dc.dcopf",
    "opfcert.power.regions": "opfcert.power.dc.regions",
    "opfcert.power.samples": "opfcert.power.dc.samples",
    "opfcert.study.claims": "opfcert.report.claims",
    "opfcert.study.examples": "opfcert.course.examples",
    "opfcert.study.figures": "opfcert.report.figures",
    "opfcert.study.frames": "opfcert.report.frames",
    "opfcert.study.pictures": "opfcert.report.figures",
    "opfcert.study.robust_tables": "opfcert.report.robust_tables",
    "opfcert.study.tables": "opfcert.report.tables",
    "opfcert.study.verdict": "opfcert.report.verdict",
    "opfcert.verify.bounds": "opfcert.encoding.bounds",
    "opfcert.verify.engine": "opfcert.search.engine",
}


class _OldNames(MetaPathFinder, Loader):
    """Answers the import of an old name with the module of the new name."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(NEW_NAMES[module.__name__])


def serve_old_names() -> None:
    sys.meta_path.insert(0, _OldNames())
