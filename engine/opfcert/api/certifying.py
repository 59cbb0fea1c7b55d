"""Making a certificate, checking it, and showing its witnesses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from opfcert.api.options import (
    Source,
    make_engine,
    path_or_none,
    paths_among,
    require_supported,
)
from opfcert.certificates.checking import Check, check_certificate, identities
from opfcert.certificates.files import load_certificate
from opfcert.certificates.interrupts import interruptible
from opfcert.certificates.largest_domain import largest_domain as find_largest_domain
from opfcert.certificates.making import certify_network
from opfcert.certificates.proof_files import with_proof
from opfcert.certificates.record import Certificate
from opfcert.certificates.subjects import certified_grid, certified_network
from opfcert.certificates.witnesses import witnesses_text
from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.formats.choosing import the_reading
from opfcert.formats.files import PathLike, require_place, write_atomic
from opfcert.formats.networks import TieOptions
from opfcert.formats.networks.options import Activations
from opfcert.networks.network import Choice
from opfcert.power.domain import Domain
from opfcert.problem import Case, Problem
from opfcert.proofs.statement import require_rules, without_rules
from opfcert.proofs.writing import Subject
from opfcert.search.progress import shown
from opfcert.verify.cache import ProofCache
from opfcert.verify.models import new_cache, proofs_on
from opfcert.verify.settings import Settings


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
    clamps: Any = None,
    largest_domain: bool = False,
    output_layout: str | None = None,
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

    `largest_domain` reduces the domain by the least δ at which the gate is proven.

    `progress` shows the bracket as it narrows. Ctrl-C raises `Interrupted`, which holds the
    certificate so far.

    `slack` and the options of `load_network` say how the network is tied to the grid. `examples` is
    a file of loads and of the dispatch that your own code gives; a mismatch is an error. So is a
    network that can be read in two ways, unless the examples decide.
    `model` and `paper_conventions` are as in `load_case`, and `load_noise` as in `load_domain`.
    With "ac" the metrics are "gen", "reactive", "voltage", "line" and "angle", and an upper bound
    is infinite unless the power flow is proven to have a solution.
    """
    keywords = dict(locals())
    problem = Problem(case, slack, model, paper_conventions, domain, load_noise)
    tie = TieOptions.among(keywords)
    proofs = proofs_on(problem.grid.model)
    settings = Settings.among(keywords, proofs.default_metrics)
    regions_folder = path_or_none(cache)
    engine = make_engine(solver, threads)
    engine.kkt_by_milp = solver == "auto" and method == "kkt"
    require_supported(proofs, settings, regions_folder)

    if largest_domain and (delta or not require):
        raise InputError("--largest-domain finds δ for a gate; give --require, and no --delta")

    sources = case, network, examples, input_scaler, output_scaler, clamps
    reduced = problem.reduced_domain(delta)
    whole = problem.reduced_domain(0.0) if delta else reduced
    grid, network, fit = the_reading(network, problem.grid, tie, whole, path_or_none(examples))
    if proof is not None:
        require_place(proof, paths_among(sources))
        with_rules = [m for m in proofs.default_metrics if not without_rules(m, grid)]
        settings = Settings.among(keywords, with_rules or proofs.default_metrics)
        require_rules(grid, network, settings)

    def certified(asked: Settings, clock: Clock, loads: Domain) -> Certificate:
        return certify_network(grid, network, loads, asked, engine, regions_folder, fit, clock)

    def run(clock: Clock) -> Certificate:
        loads = reduced
        if largest_domain:
            gate = replace(settings, metrics=tuple(settings.require), per_element=False)
            loads, found = find_largest_domain(grid, whole, partial(certified, gate, clock), clock)
            if gate != settings and not clock.expired:
                in_full = certified(settings, clock, loads)
                found = replace(in_full, largest_domain=found.largest_domain)
        else:
            found = certified(settings, clock, loads)
        if proof is None:
            return found
        subject = Subject(grid, network, loads, settings)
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
    return check_certificate(
        certificate, grid, network, engine, time_limit, proof=path_or_none(proof)
    )


def _cache_for(certificate: Certificate, case: Case, network: Source) -> ProofCache:
    grid = certified_grid(certificate, case)
    network = certified_network(certificate, network, grid)
    for subject, result, detail in identities(certificate, grid, network):
        if result == "failed":
            raise InputError(f"the certificate is about something else: the {subject} {detail}")
    return new_cache(network, grid, Domain.from_dict(dict(certificate.domain)))


def save_witnesses(
    certificate: Certificate, path: PathLike, case: Case | None = None, network: Source = None
) -> None:
    """A CSV file with a row for each bus that has a load, and a column in MW for each witness.

    Those are the worst loads of each metric, and with `per_element` of each broken limit. On the AC
    grid each has a column in Mvar too. With the case and the network, further rows have each
    generator's output and each line's flow.
    """
    if (case is None) != (network is None):
        raise InputError("the dispatch and the flows need both the case and the network")
    cache = None if case is None else _cache_for(certificate, case, network)
    write_atomic(path, witnesses_text(certificate, cache))


def plot(
    certificate: Certificate | PathLike, case: Case, network: Source, *, metric: str | None = None
) -> Any:
    """A Matplotlib figure of the grid at the worst load of one metric.

    By default that is the metric whose gate is violated, or else the first that is not 0.
    """
    from opfcert.pictures.worst_load import worst_load  # imports Matplotlib, which is slow

    if not isinstance(certificate, Certificate):
        certificate = load_certificate(certificate)
    return worst_load(certificate, _cache_for(certificate, case, network), metric)
