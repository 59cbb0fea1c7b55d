"""The functions that `import opfcert` offers, with the options of the command line."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.files import PathLike, read_text, reading, require_format, write_atomic
from opfcert.learning.formats import load_network
from opfcert.learning.metrics import METRICS
from opfcert.learning.network import Network
from opfcert.learning.predictor import bind
from opfcert.learning.recipes import named_recipe
from opfcert.power.cases import load_case
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.regions import load_regions, save_regions
from opfcert.tabular import csv_text
from opfcert.verify import shortcut
from opfcert.verify.certificate import Certificate
from opfcert.verify.checking import Check, check_certificate
from opfcert.verify.engine import Engine
from opfcert.verify.guarantees import Settings, prove
from opfcert.verify.verifier import Verifier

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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
) -> Certificate:
    """Bound the worst case of each metric over the domain, by default 60 % to 100 % of each load.

    `time_limit` is in seconds for each metric; when it runs out, the result is a proven bracket.
    `require` maps metrics to limits, and stops the work as soon as they are decided. `cache` is a
    folder in which critical regions are kept. `fix_sampled_relus` and `big_m` are the paper's
    shortcuts, and make the result unsound.
    """
    grid, network, require = _grid(case), _network(network), dict(require or {})
    named = metrics.split(",") if isinstance(metrics, str) else metrics
    named = (() if require else METRICS) if named is None else named
    settings = Settings(
        tuple(dict.fromkeys([*require, *(name.strip() for name in named)])),
        *(method, big_m, time_limit, fix_sampled_relus, per_element, require),
    )
    if solver == "search" and method == "kkt":
        raise InputError("the method kkt needs a MILP solver: auto, highs, gurobi or cbc")
    domain, real = _domain(grid, domain, delta), bind(network, grid)
    verified = real
    if fix_sampled_relus:
        samples = min(shortcut.SAMPLES, 50_000_000 // grid.n_load)
        loads = domain.sample(samples, np.random.default_rng(0))
        verified = shortcut.fix_sampled_relus(real, domain, loads)
    verifier = Verifier(verified, domain, _engine(solver, threads))
    if cache is not None:
        verifier.known_regions = load_regions(Path(cache), grid, domain)
    certificate = prove(verifier, network, real, settings)
    if cache is not None and verifier.known_regions is not None:
        with suppress(InputError):  # a cache that cannot be written must not cost the result
            save_regions(verifier.known_regions, Path(cache))
    return certificate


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


def save_certificate(certificate: Certificate, path: PathLike) -> None:
    write_atomic(path, certificate.to_json() + "\n")


def load_certificate(path: PathLike) -> Certificate:
    text = read_text(Path(path))
    with reading(path, "a certificate"):
        data = json.loads(text)
        require_format(data["format"], path)
        return Certificate.from_dict(data)


def save_witnesses(certificate: Certificate, path: PathLike) -> None:
    """A CSV file with a row for each bus that has a load, and a column in MW for each metric."""
    columns = [g.witness_mw for g in certificate.guarantees.values()]
    titles = ["bus", *(f"{metric}_mw" for metric in certificate.guarantees)]
    write_atomic(
        path, csv_text([titles, *zip(certificate.grid["load_buses"], *columns, strict=True)])
    )
