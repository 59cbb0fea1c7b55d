"""The functions that `import opfcert` offers, with the options of the command line."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import PathLike
from opfcert.formats.grids.cases import load_case
from opfcert.formats.networks import load_network
from opfcert.learning.metrics import METRICS
from opfcert.learning.network import Network
from opfcert.learning.predictor import bind
from opfcert.learning.recipes import named_recipe
from opfcert.machine import cores
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.certificate import Certificate
from opfcert.verify.certificate_files import load_certificate
from opfcert.verify.checking import Check, check_certificate
from opfcert.verify.prove import certify_network
from opfcert.verify.settings import Settings

Case = Grid | PathLike | Mapping[str, Any]


def _grid(case: Case) -> Grid:
    return case if isinstance(case, Grid) else load_case(case)


def _network(network: Network | PathLike) -> Network:
    return network if isinstance(network, Network) else load_network(network)


def _domain(grid: Grid, domain: Domain | None, delta: float = 0.0) -> Domain:
    if not delta >= 0:
        raise InputError(f"δ must be 0 or more, not {delta:g}")
    if domain is None:
        return Domain.scaled(grid, delta=delta)
    if len(domain.lower) != grid.n_load:
        raise InputError(f"the domain has {len(domain.lower)} loads, and the grid {grid.n_load}")
    return domain.reduced(grid, delta)


def _engine(solver: str, threads: int | None) -> Engine:
    if threads is not None and threads < 1:
        raise InputError("the number of threads must be at least 1")
    return Engine(solver, threads or min(cores(), 8))  # each holds its own stack of tableaux


def certify(
    case: Case,
    network: Network | PathLike,
    *,
    metrics: Iterable[str] | str | None = None,
    solver: str = "auto",
    delta: float = 0.0,
    time_limit: float | None = None,
    fix_sampled_relus: bool = False,
    domain: Domain | None = None,
    method: str = "regions",
    big_m: float | None = None,
    per_element: bool = False,
    require: Mapping[str, float] | None = None,
    threads: int | None = None,
    cache: PathLike | None = None,
    gap: float = 0.0,
) -> Certificate:
    """Bound the worst case of each metric over the domain, by default 60 % to 100 % of each load.

    `time_limit` is in seconds for each metric; when it runs out, the result is a proven bracket.
    `gap` stops the work on a metric once upper - lower ≤ gap × max(|lower|, 1).
    `require` maps metrics to limits, and stops the work as soon as they are decided. `cache` is a
    folder in which critical regions are kept. `fix_sampled_relus` and `big_m` are the paper's
    shortcuts, and make the result unsound.
    """
    grid, network, require = _grid(case), _network(network), dict(require or {})
    named = metrics.split(",") if isinstance(metrics, str) else metrics
    named = (() if require else METRICS) if named is None else named
    settings = Settings(
        metrics=tuple(dict.fromkeys([*require, *(name.strip() for name in named)])),
        method=method,
        big_m=big_m,
        time_limit=time_limit,
        gap=gap,
        fix_sampled_relus=fix_sampled_relus,
        per_element=per_element,
        require=require,
    )
    domain, engine = _domain(grid, domain, delta), _engine(solver, threads)
    engine.kkt_by_milp = solver == "auto" and method == "kkt"
    folder = None if cache is None else Path(cache)
    return certify_network(grid, network, domain, settings, engine, folder)


def check(
    certificate: Certificate | PathLike,
    case: Case,
    network: Network | PathLike,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
) -> Check:
    """Compare the fingerprints and replay the witnesses. With `solver`, prove the bounds again."""
    if not isinstance(certificate, Certificate):
        certificate = load_certificate(certificate)
    engine = None if solver is None else _engine(solver, threads)
    return check_certificate(certificate, _grid(case), _network(network), engine, time_limit)


def train(
    case: Case,
    *,
    recipe: str = "paper",
    seed: int = 0,
    domain: Domain | None = None,
    hidden: Sequence[int] | None = None,
    sparsity: float | None = None,
    samples: int | None = None,
    epochs: int | None = None,
    margin: float | None = None,
    progress: bool = False,
) -> Network:
    """Train a network by the recipe "paper" or "robust". What is left out is the recipe's own.

    `margin` trains on a domain that is wider by that share of each load, on both sides.
    """
    grid, layers = _grid(case), None if hidden is None else tuple(hidden)
    settings = named_recipe(
        recipe, hidden=layers, sparsity=sparsity, samples=samples, epochs=epochs, margin=margin
    )
    from opfcert.learning.training import train_network  # imports TensorFlow, which is slow

    return train_network(grid, _domain(grid, domain), settings, seed, progress=progress)


def predict(case: Case, network: Network | PathLike, load_mw: np.ndarray) -> np.ndarray:
    """Every generator's dispatch in MW, with the slack from (12), for one load or a row each."""
    grid, load_mw = _grid(case), np.asarray(load_mw, dtype=float)
    if load_mw.shape[-1:] != (grid.n_load,):
        raise InputError(f"the loads have shape {load_mw.shape}, and the grid {grid.n_load} loads")
    return bind(_network(network), grid).dispatch(load_mw)
