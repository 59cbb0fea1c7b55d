"""The functions that `import opfcert` offers, with the options of the command line."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError, SolverError
from opfcert.feasible.rounds import train_feasible
from opfcert.formats.domains import load_domain
from opfcert.formats.files import PathLike
from opfcert.formats.grids.cases import load_case
from opfcert.formats.networks import Activations, carries_scaling, load_network, save_network
from opfcert.learning.metrics import METRICS
from opfcert.learning.network import Choice, Network
from opfcert.learning.predictor import bind
from opfcert.learning.recipes import FeasibleRecipe, named_recipe
from opfcert.machine import cores
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.certificate import Certificate, Guarantee
from opfcert.verify.certificate_files import load_certificate, save_certificate, save_witnesses
from opfcert.verify.checking import Check, check_certificate
from opfcert.verify.prove import certify_network
from opfcert.verify.settings import Settings

__all__ = [
    "Certificate",
    "Check",
    "Domain",
    "Grid",
    "Guarantee",
    "InputError",
    "Network",
    "SolverError",
    "certify",
    "check",
    "load_case",
    "load_certificate",
    "load_domain",
    "load_network",
    "predict",
    "save_certificate",
    "save_network",
    "save_witnesses",
    "train",
]

Case = Grid | PathLike | Mapping[str, Any]  # a pandapower network is a mapping too
Source = Any  # a Network, or whatever `load_network` reads
_TIE = ("output_generators", "input_buses", "input_scaler", "output_scaler")


def _grid(case: Case, slack: int | None = None) -> Grid:
    grid = case if isinstance(case, Grid) else load_case(case)
    return grid if slack is None else grid.with_slack(slack)


def as_certified(
    certificate: Certificate,
    case: Case,
    network: Source,
    grid_options: Mapping[str, Any] | None = None,
    network_options: Mapping[str, Any] | None = None,
) -> tuple[Grid, Network]:
    """Read the two as the certificate says they were read, unless an option says otherwise."""

    def overruled(stated: dict[str, Any], options: Mapping[str, Any] | None) -> dict[str, Any]:
        return stated | {name: value for name, value in (options or {}).items() if value}

    stated = certificate.network
    conventions = {"paper_conventions": certificate.conventions == "paper"}
    conventions["linear_costs"] = bool(certificate.grid["linear_costs"])
    grid = (
        case if isinstance(case, Grid) else load_case(case, **overruled(conventions, grid_options))
    )
    if conventions["linear_costs"]:
        grid = replace(grid, curves=None) if grid.curves else grid
    if not grid.slack_stated and (slack := certificate.grid.get("slack")) in grid.gen_rows:
        grid = grid.with_slack(slack)
    options = {name: stated.get(name) for name in _TIE}
    if carries_scaling(network):
        network = load_network(network, **overruled({}, network_options))
        return grid, load_network(
            network, **{n: options[n] for n in _TIE if not getattr(network, n)}
        )
    options["activations"] = stated.get("activations")
    options |= {name: stated[name] for name in ("inputs", "outputs") if stated[name] != "stored"}
    if overruled(options, network_options).get("inputs") == "unit":
        options["unit_range"] = stated["unit_range"]
    return grid, load_network(network, **overruled(options, network_options))


def _domain(grid: Grid, domain: Domain | None, delta: float = 0.0) -> Domain:
    if not delta >= 0:
        raise InputError(f"δ must be 0 or more, not {delta:g}")
    if domain is None:
        return Domain.scaled(grid, delta=delta)
    if len(domain.lower) != grid.n_load:
        raise InputError(f"the domain has {len(domain.lower)} loads, and the grid {grid.n_load}")
    return domain.reduced(grid, delta)


def make_engine(solver: str, threads: int | None) -> Engine:
    if threads is not None and threads < 1:
        raise InputError("the number of threads must be at least 1")
    return Engine(solver, threads or min(cores(), 8))  # each holds its own stack of tableaux


def certify(
    case: Case,
    network: Source,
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
    slack: int | None = None,
    output_generators: Choice | None = None,
    examples: PathLike | None = None,
    inputs: str | None = None,
    outputs: str | None = None,
    input_buses: Choice | None = None,
    input_scaler: Any = None,
    output_scaler: Any = None,
    activations: Activations = None,
) -> Certificate:
    """Bound the worst case of each metric over the domain, by default 60 % to 100 % of each load.

    `time_limit` is in seconds for each metric; when it runs out, the result is a proven bracket.
    `gap` stops the work on a metric once upper - lower ≤ gap × max(|lower|, 1).
    `require` maps metrics to limits, and stops the work as soon as they are decided. `cache` is a
    folder in which critical regions are kept. `fix_sampled_relus` and `big_m` are the paper's
    shortcuts, and make the result unsound.

    `slack` and the options of `load_network` say how the network is tied to the grid. `examples` is
    a CSV file of loads and of the dispatch that your own code gives; a mismatch is an error.
    """
    grid = _grid(case, slack)
    network = load_network(
        network,
        grid,
        inputs=inputs,
        outputs=outputs,
        output_generators=output_generators,
        input_buses=input_buses,
        input_scaler=input_scaler,
        output_scaler=output_scaler,
        activations=activations,
    )
    require = dict(require or {})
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
    domain, engine = _domain(grid, domain, delta), make_engine(solver, threads)
    engine.kkt_by_milp = solver == "auto" and method == "kkt"
    folder, file = (None if path is None else Path(path) for path in (cache, examples))
    return certify_network(grid, network, domain, settings, engine, folder, file)


def check(
    certificate: Certificate | PathLike,
    case: Case,
    network: Source,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
) -> Check:
    """Recompute all that a certificate derives. With `solver`, prove its bounds again too."""
    if not isinstance(certificate, Certificate):
        certificate = load_certificate(certificate)
    engine = None if solver is None else make_engine(solver, threads)
    grid, network = as_certified(certificate, case, network)
    return check_certificate(certificate, grid, network, engine, time_limit)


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
    slack: int | None = None,
    delta: float = 0.0,
    rounds: int | None = None,
    threads: int | None = None,
) -> Network:
    """Train by the recipe "paper", "robust" or "feasible". What is left out is the recipe's own.

    `margin` trains on a domain that is wider by that share of each load, on both sides.

    "feasible" trains and proves by turns, for at most `rounds`. The network's record lists under
    "remaining" each limit that is not proven to hold; only if there is none has it succeeded.
    """
    grid, layers = _grid(case, slack), None if hidden is None else tuple(hidden)
    settings = named_recipe(
        recipe, hidden=layers, sparsity=sparsity, samples=samples, epochs=epochs, margin=margin
    )
    domain, engine = _domain(grid, domain, delta), make_engine("auto", threads)
    if isinstance(settings, FeasibleRecipe):
        settings = settings if rounds is None else replace(settings, rounds=rounds)
        return train_feasible(grid, domain, settings, seed, engine, progress)
    if rounds is not None:
        raise InputError("only the recipe feasible has rounds")
    from opfcert.learning.training import train_network  # imports TensorFlow, which is slow

    return train_network(grid, domain, settings, seed, progress=progress)


def predict(case: Case, network: Network | PathLike, load_mw: np.ndarray) -> np.ndarray:
    """Every generator's dispatch in MW, with the slack from (12), for one load or a row each."""
    grid, load_mw = _grid(case), np.asarray(load_mw, dtype=float)
    if load_mw.shape[-1:] != (grid.n_load,):
        raise InputError(f"the loads have shape {load_mw.shape}, and the grid {grid.n_load} loads")
    return bind(load_network(network), grid).dispatch(load_mw)
