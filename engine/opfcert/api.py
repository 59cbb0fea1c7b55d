"""The functions that `import opfcert` offers, with the options of the command line."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opfcert.certificates.checking import Check, check_certificate, identities
from opfcert.certificates.files import load_certificate, save_certificate, save_witnesses
from opfcert.certificates.interrupts import Interrupted, interruptible
from opfcert.certificates.making import certify_network
from opfcert.certificates.proof_files import with_proof
from opfcert.certificates.record import Certificate
from opfcert.certificates.subjects import certified_grid, certified_network
from opfcert.clock import Clock
from opfcert.errors import InputError, SolverError
from opfcert.feasible.rounds import keeping_lower_limits, train_feasible
from opfcert.formats.choosing import the_model, the_reading
from opfcert.formats.domains import load_domain
from opfcert.formats.files import PathLike, require_place
from opfcert.formats.grids.cases import load_case
from opfcert.formats.networks import TieOptions, require_writable, write_network
from opfcert.formats.networks.options import Activations
from opfcert.learning.recipes import DEFAULT_SAMPLES, FeasibleRecipe, named_recipe
from opfcert.machine import cores
from opfcert.networks.network import Choice, Network
from opfcert.networks.setpoints import bind_to
from opfcert.networks.tie import tied_as_in_training
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.problem import Case, Problem
from opfcert.proofs.statement import require_rules, without_rules
from opfcert.proofs.writing import Subject
from opfcert.search.engine import Engine
from opfcert.search.progress import shown
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.models import Proofs, new_cache, proofs_on
from opfcert.verify.settings import Settings

__all__ = [
    "Certificate",
    "Check",
    "Domain",
    "Grid",
    "Guarantee",
    "InputError",
    "Interrupted",
    "Network",
    "SolverError",
    "certify",
    "check",
    "load_case",
    "load_certificate",
    "load_domain",
    "load_network",
    "plot",
    "predict",
    "save_certificate",
    "save_network",
    "save_witnesses",
    "train",
]

Source = Any  # a Network, or whatever `load_network` reads


class Files(NamedTuple):
    cache: Path | None
    examples: Path | None


def _path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def _require_supported(proofs: Proofs, settings: Settings, files: Files) -> None:
    given = {
        "--fix-sampled-relus": settings.fix_sampled_relus,
        "--method kkt": settings.method == "kkt",
        "--cache": files.cache is not None,
        "--examples": files.examples is not None,
    }
    refused = [option for option in proofs.refused_options if given[option]]
    if refused:
        raise InputError(f"{refused[0]} is for the DC model; leave it out with --model ac")


def make_engine(solver: str, threads: int | None) -> Engine:
    if threads is not None and threads < 1:
        raise InputError("the number of threads must be at least 1")
    return Engine(solver, threads or min(cores(), 8))  # each holds its own stack of tableaux


def load_network(
    path: Any,
    grid: Grid | None = None,
    *,
    inputs: str | None = None,
    outputs: str | None = None,
    unit_range: tuple[float, float] | None = None,
    output_generators: Choice | None = None,
    input_buses: Choice | None = None,
    input_scaler: Any = None,
    output_scaler: Any = None,
    activations: Activations = None,
    dispatch_output: str | None = None,
    repair: str | None = None,
    voltage_outputs: Choice | None = None,
    weights: str | None = None,
    layer_order: str | Sequence[str] | None = None,
) -> Network:
    """Read a file or a folder of CSV files; or a torch.nn.Module, state dictionary or Keras model.

    `inputs` and `outputs` ("unit", "mw" or "pu"; for outputs also "range") state the scaling. Our
    own files carry theirs, a CSV folder may leave it open, and all else needs both. A scaler is a
    CSV file or a fitted scaler of scikit-learn. `input_buses` and `output_generators` say what the
    inputs and the first outputs stand for. `activations` goes with a file that holds only weights,
    `weights` chooses among several sets of them, and `layer_order` says in which order they act.
    `dispatch_output` names the results that are the dispatch, for a model that has several.
    `repair` ("proportional" or "shift") states a last step that makes the outputs meet the demand.
    `voltage_outputs` names the generators whose |V|, in p.u., follows the dispatch.
    With `grid`, a network that does not fit it is refused here and not first by `certify`.
    """
    network = the_model(path, grid, TieOptions.among(locals()))
    return network if grid is None else tied_as_in_training(network, grid)


def save_network(network: Network, path: PathLike, grid: Grid | None = None) -> None:
    """Write .npz, our own format, or .onnx with loads and dispatch in MW.

    For ONNX, a scaling that is given by name needs the `grid` that supplies its numbers.
    """
    require_writable(path)
    if grid is not None:
        grid, network, _ = the_reading(network, grid, TieOptions())
    write_network(network, path, grid)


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
    dispatch_output: str | None = None,
    progress: bool = False,
    model: str | None = None,
    load_noise: float | None = None,
    repair: str | None = None,
    outages: Choice | None = None,
    outage_rating: str = "a",
    voltage_outputs: Choice | None = None,
    unit_range: tuple[float, float] | None = None,
    weights: str | None = None,
    layer_order: str | Sequence[str] | None = None,
    paper_conventions: bool = False,
    float64: bool = False,
    proof: PathLike | None = None,
) -> Certificate:
    """Bound the worst case of each metric over the domain, by default 60 % to 100 % of each load.

    `time_limit` is in seconds for each metric; when it runs out, the result is a proven bracket.
    `gap` stops the work on a metric once upper - lower ≤ gap × max(|lower|, 1).
    `require` maps metrics to limits, and stops the work as soon as they are decided. `cache` is a
    folder in which critical regions are kept. `fix_sampled_relus` and `big_m` are the paper's
    shortcuts, and make the result unsound. For the metric "outage", `outages` lists the rows of
    the lines that may be lost, and `outage_rating` names the ratings that hold then.

    A gate on a model that computes in float32 counts its rounding, unless `float64` says that you
    run the model in that type.

    `proof` names a file for a proof of each upper bound, which checker/check_proof.py checks.
    The default metrics are then those that it has rules for.

    `progress` shows the bracket as it narrows. Ctrl-C raises `Interrupted`, which holds the
    certificate so far.

    `slack` and the options of `load_network` say how the network is tied to the grid. `examples` is
    a file of loads and of the dispatch that your own code gives; a mismatch is an error. So is a
    network that can be read in two ways, unless the examples decide.
    `model` and `paper_conventions` are as in `load_case`, and `load_noise` as in `load_domain`.
    With "ac" the metrics are "gen", "reactive", "voltage" and "line", and an upper bound is
    infinite unless the power flow is proven to have a solution.
    """
    keywords = dict(locals())
    problem = Problem(case, slack, model, paper_conventions, domain, load_noise)
    tie = TieOptions.among(keywords)
    proofs = proofs_on(problem.grid.model)
    settings = Settings.among(keywords, proofs.default_metrics)
    files = Files(cache=_path(cache), examples=_path(examples))
    engine = make_engine(solver, threads)
    engine.kkt_by_milp = solver == "auto" and method == "kkt"
    _require_supported(proofs, settings, files)

    sources = case, network, examples, input_scaler, output_scaler
    reduced = problem.reduced_domain(delta)
    whole = problem.reduced_domain(0.0) if delta else reduced
    grid, network, fit = the_reading(network, problem.grid, tie, whole, files.examples)
    if proof is not None:
        require_place(proof, [given for given in sources if isinstance(given, str | Path)])
        with_rules = [m for m in proofs.default_metrics if not without_rules(m, grid)]
        settings = Settings.among(keywords, with_rules or proofs.default_metrics)
        require_rules(grid, network, settings)

    def run(clock: Clock) -> Certificate:
        found = certify_network(grid, network, reduced, settings, engine, files.cache, fit, clock)
        if proof is None:
            return found
        subject = Subject(grid, network, reduced, settings)
        return with_proof(found, subject, engine, Path(proof), clock)

    with shown(progress):
        return interruptible(run)


def check(
    certificate: Certificate | PathLike,
    case: Case,
    network: Source,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    proof: PathLike | None = None,
) -> Check:
    """Recompute all that a certificate derives. With `solver`, prove its bounds again too.

    With a `proof` file, confirm that it is about this grid, network and domain, and check it.
    """
    if not isinstance(certificate, Certificate):
        certificate = load_certificate(certificate)
    engine = None if solver is None else make_engine(solver, threads)
    grid = certified_grid(certificate, case)
    network = certified_network(certificate, network, grid)
    return check_certificate(certificate, grid, network, engine, time_limit, proof=_path(proof))


def plot(
    certificate: Certificate | PathLike, case: Case, network: Source, *, metric: str | None = None
) -> Any:
    """A Matplotlib figure of the grid at the worst load of one metric.

    By default that is the metric whose gate is violated, or else the first that is not 0.
    """
    from opfcert.pictures.worst_load import worst_load  # imports Matplotlib, which is slow

    if not isinstance(certificate, Certificate):
        certificate = load_certificate(certificate)
    grid = certified_grid(certificate, case)
    network = certified_network(certificate, network, grid)
    for subject, result, detail in identities(certificate, grid, network):
        if result == "failed":
            raise InputError(f"the certificate is about something else: the {subject} {detail}")
    domain = Domain.from_dict(dict(certificate.domain))
    return worst_load(certificate, new_cache(network, grid, domain), metric)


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
    model: str | None = None,
    load_noise: float | None = None,
) -> Network:
    """Train by the recipe "paper", "robust" or "feasible". What is left out is the recipe's own.

    `margin` trains on a domain that is wider by that share of each load, on both sides.

    "feasible" trains and proves by turns, for at most `rounds`. The network's record lists under
    "remaining" each limit that is not proven to hold; only if there is none has it succeeded.
    """
    problem = Problem(case, slack, model, domain=domain, load_noise=load_noise)
    grid = problem.grid
    settings = named_recipe(
        recipe,
        hidden=None if hidden is None else tuple(hidden),
        sparsity=sparsity,
        samples=DEFAULT_SAMPLES[grid.physics] if samples is None else samples,
        epochs=epochs,
        margin=margin,
    )
    domain = problem.reduced_domain(delta)
    engine = make_engine("auto", threads)
    if isinstance(settings, FeasibleRecipe):
        settings = settings if rounds is None else replace(settings, rounds=rounds)
        return train_feasible(keeping_lower_limits(grid), domain, settings, seed, engine, progress)
    if rounds is not None:
        raise InputError("only the recipe feasible has rounds")
    from opfcert.learning.training import train_network  # imports TensorFlow, which is slow

    return train_network(grid, domain, settings, seed, progress, engine.threads)


def predict(case: Case, network: Network | PathLike, load_mw: np.ndarray) -> np.ndarray:
    """Every generator's dispatch in MW, with the slack from (12), for one load or a row each.

    On the AC grid the loads keep their power factors, and the slack covers the losses too.
    """
    grid = Problem(case).grid
    load_mw = np.asarray(load_mw, dtype=float)
    if load_mw.shape[-1:] != (grid.n_load,):
        raise InputError(f"the loads have shape {load_mw.shape}, and the grid {grid.n_load} loads")
    if isinstance(case, Grid):  # the result is in the order of this very grid's generators
        network = load_network(network, grid)
        grid = grid.in_version(grid.conventions)
    grid, network, _ = the_reading(network, grid, TieOptions())
    return bind_to(network, grid).dispatch(load_mw)
