"""Training a new network, and hardening one that exists."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from opfcert.api.options import (
    Source,
    make_engine,
    path_or_none,
    paths_among,
)
from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.feasible.checkpoints import checkpoints_beside
from opfcert.feasible.job import FeasibleJob, keeping_lower_limits
from opfcert.formats.choosing import the_reading
from opfcert.formats.files import PathLike, require_places
from opfcert.formats.load_tables import read_own_data
from opfcert.formats.networks import TieOptions
from opfcert.hardening.harden import Files, Hardening, layers_of, usual_sparsity
from opfcert.hardening.result import Hardened
from opfcert.hardening.writing import Form
from opfcert.learning.recipes import FeasibleRecipe, default_samples, named_recipe
from opfcert.networks.network import Network
from opfcert.networks.tie import tie_of
from opfcert.power.domain import Domain
from opfcert.problem import Case, Problem
from opfcert.proofs.statement import require_rules
from opfcert.search.progress import shown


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
    data: PathLike | None = None,
    checkpoints: PathLike | None = None,
) -> Network:
    """Train by the recipe "paper", "robust" or "feasible". What is left out is the recipe's own.

    `margin` trains on a domain that is wider by that share of each load, on both sides.
    `data` is a table of your own loads, with or without dispatches. They are half of the samples.

    "feasible" trains and proves by turns, for at most `rounds`. The network's record lists under
    "remaining" each limit that is not proven to hold; only if there is none has it succeeded.
    It saves each round in the folder `checkpoints`, and the same call goes on from there.
    """
    problem = Problem(case, slack, model, domain=domain, load_noise=load_noise)
    grid = problem.grid
    settings = named_recipe(
        recipe,
        hidden=None if hidden is None else tuple(hidden),
        sparsity=sparsity,
        samples=default_samples(grid) if samples is None else samples,
        epochs=epochs,
        margin=margin,
    )
    domain = problem.reduced_domain(delta)
    engine = make_engine("auto", threads)
    own = None if data is None else read_own_data(Path(data), grid)
    # The two imports bring TensorFlow, which is slow.
    if isinstance(settings, FeasibleRecipe):
        settings = settings if rounds is None else replace(settings, rounds=rounds)
        job = FeasibleJob(keeping_lower_limits(grid), domain, settings, seed, own)
        from opfcert.feasible.rounds import train_feasible

        with shown(progress):
            return train_feasible(job, engine, progress, path_or_none(checkpoints))
    if rounds is not None or checkpoints is not None:
        raise InputError("only the recipe feasible has rounds")
    from opfcert.learning.training import train_network

    return train_network(grid, domain, settings, seed, progress, engine.threads, own)


def harden(
    case: Case,
    network: Source,
    *,
    require: Mapping[str, float] | None = None,
    out: PathLike | None = None,
    certificate: PathLike | None = None,
    proof: PathLike | None = None,
    checkpoints: PathLike | None = None,
    data: PathLike | None = None,
    domain: Domain | None = None,
    delta: float = 0.0,
    load_noise: float | None = None,
    seed: int = 0,
    sparsity: float | None = None,
    samples: int | None = None,
    epochs: int | None = None,
    rounds: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    slack: int | None = None,
    model: str | None = None,
    paper_conventions: bool = False,
    examples: PathLike | None = None,
    **tie: Any,
) -> Hardened:
    """Train and prove by turns, from this network, until the gate holds. By default no limit may
    break.

    The result keeps the network's inputs, outputs, scaling and shapes. `tie` takes the keywords of
    `load_network`, and all others are as for `certify` and `train`.

    `out` is .onnx, .npz, or a state dictionary as .safetensors or .pt. Its certificate, its proof
    file, any clamps and the checkpoints go beside it, unless they are named.
    """
    problem = Problem(case, slack, model, paper_conventions, domain, load_noise)
    options = TieOptions(**tie)
    engine = make_engine("auto", threads)
    files = None
    if out is not None:
        files = Files.beside(Path(out), path_or_none(certificate), path_or_none(proof))
        checkpoints = checkpoints or checkpoints_beside(out)
        require_places(files, paths_among([case, network, examples, data, *tie.values()]))
    elif certificate is not None or proof is not None:
        raise InputError("a certificate and a proof file are about a written network; give out")

    whole = problem.reduced_domain(0.0)
    grid, given, fit = the_reading(network, problem.grid, options, whole, path_or_none(examples))
    form = Form(network, given, grid, None if out is None else Path(out).suffix.lower())
    layers = layers_of(form)
    recipe = named_recipe(
        "feasible",
        sparsity=usual_sparsity(layers, grid) if sparsity is None else sparsity,
        samples=default_samples(grid) if samples is None else samples,
        epochs=epochs,
        rounds=rounds,
    )
    assert isinstance(recipe, FeasibleRecipe)
    reactive = tie_of(given, grid).inputs.has_reactive
    own = None if data is None else read_own_data(Path(data), grid, reactive)
    start = digest(form.start.fingerprint, *(layer.weight for layer in layers))
    loads = problem.reduced_domain(delta)
    job = FeasibleJob(grid, loads, recipe, seed, own, require, start, reactive)
    hardening = Hardening(job, form, layers, engine, fit)
    if proof is not None:
        require_rules(grid, given, hardening.gate)
    with shown(progress):
        return hardening.run(files, path_or_none(checkpoints), progress)
