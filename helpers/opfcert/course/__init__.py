"""All that the notebooks use, beside `opfcert` itself and `opfcert.paper`."""

from typing import Any

from opfcert.clock import Clock
from opfcert.course.display import show, slider
from opfcert.encoding import bounds as engine_bounds
from opfcert.learning.hard_loads import corner_loads
from opfcert.networks.errors import errors
from opfcert.networks.predictor import bind
from opfcert.power.dc.bases import label
from opfcert.power.dc.dcopf import kkt_residuals, solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import Regions, binding_limits
from opfcert.power.dc.samples import draw_dataset
from opfcert.report import (
    ac_tables,
    claims,
    feasible_tables,
    figures,
    proof_tables,
    robust_tables,
    tables,
    verdict,
)
from opfcert.report.frames import guarantee_frame, network_frame
from opfcert.search.engine import Engine
from opfcert.study.study import Study


def __getattr__(name: str) -> Any:
    """Keras takes seconds to import, so only a notebook that asks for it waits."""
    if name != "keras":
        raise AttributeError(f"module 'opfcert.course' has no attribute {name!r}")
    from opfcert.learning.framework import keras

    return keras
