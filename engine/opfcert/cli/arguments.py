"""What the commands share: the grid, the domain and the files that their arguments name."""

from argparse import Namespace
from typing import Any

import opfcert
from opfcert.formats.files import PathLike, require_places

GRID_OPTIONS = ("paper_conventions", "linear_costs", "slack", "model")
DOMAIN_OPTIONS = (
    *("load_range", "load_limits", "polytope", "max_total_load", "load_noise"),
    *("load_history", "history_margin"),
)
INPUT_FILES = (
    *("case", "network", "load_limits", "polytope", "load_history", "examples", "data"),
    *("input_scaler", "output_scaler", "clamps"),
)


def pick(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def grid_of(args: Namespace) -> opfcert.Grid:
    return opfcert.load_case(args.case, **pick(args, *GRID_OPTIONS))


def domain_of(args: Namespace, grid: opfcert.Grid) -> opfcert.Domain:
    return opfcert.load_domain(grid, **pick(args, *DOMAIN_OPTIONS))


def gate_of(args: Namespace) -> dict[str, float]:
    """Where a metric is named twice, the stricter limit counts."""
    strictest = dict(sorted(args.require or [], key=lambda pair: -pair[1]))
    return {metric: strictest[metric] for metric, _ in args.require or []}


def require_outputs(args: Namespace, *paths: PathLike | None) -> None:
    inputs = (getattr(args, name, None) for name in INPUT_FILES)
    require_places(filter(None, paths), filter(None, inputs))
