"""Harden the field's proxies, and hold each result against PYPOWER in the user's own module."""

import argparse
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pypower.api import ppoption, rundcpf

import opfcert
from field_models import Proxy
from kept import FOLDER, resumable
from measure import measure
from opfcert.formats.grids.cases import read_tables
from page import Row, megabytes, seconds, show

THREADS, SEEDS = 2, (21, 22)  # hardening was tuned on lower seeds
TRIED_LOADS = 200
TITLES = (
    *("Grid", "Network", "Seed", "Time (s)", "Rounds", "Gate", "ν_g, ν_line before (MW)"),
    *("Mean error (MW)", "Mean extra cost (%)", "Least room in PYPOWER (MW)", "Memory (MB)"),
)


class Task(NamedTuple):
    case: str
    proxy: Proxy
    domain: dict[str, Any]


TASKS = {
    "57": Task(
        "case57_ieee", Proxy((64, 64), False), {"load_range": (0.8, 1.1), "load_noise": 0.05}
    ),
    "repair": Task("case118_ieee", Proxy((64, 64), True), {"load_noise": 0.05}),
    "wide": Task("case118_ieee", Proxy((256,) * 3, False), {"load_range": (0.7, 0.9)}),
}


def problem(name: str) -> tuple[opfcert.Grid, opfcert.Domain, Proxy]:
    task = TASKS[name]
    grid = opfcert.load_case(task.case)
    return grid, opfcert.load_domain(grid, **task.domain), task.proxy


def train(name: str, seed: int, path: Path) -> None:
    """The user's two files: a state dictionary, and a scaler."""
    import torch

    grid, domain, proxy = problem(name)
    model, scaler = proxy.trained(grid, domain, seed)
    np.savez(path.with_suffix(".npz"), offset=scaler.offset, factor=scaler.factor)
    torch.save(model.state_dict(), path)


def room_mw(case: dict[str, Any], load_mw: np.ndarray, dispatch: np.ndarray) -> float:
    """Under any limit of a line, or of a generator that can move. PYPOWER sets the slack."""
    bus = np.array(case["bus"], float)
    gen = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    bus[bus[:, 2] != 0, 2] = load_mw
    gen[:, 1] = dispatch
    given = {
        "version": "2",
        "baseMVA": float(np.squeeze(case["baseMVA"])),
        "branch": case["branch"],
    }
    solved, _ = rundcpf(given | {"bus": bus, "gen": gen}, ppoption(VERBOSE=0, OUT_ALL=0))
    gen, branch = solved["gen"], solved["branch"]
    of_gens = np.minimum(gen[:, 1] - gen[:, 9], gen[:, 8] - gen[:, 1])
    of_gens[(gen[:, 8] == gen[:, 9]) & (of_gens == 0)] = np.inf
    return float(min(of_gens.min(), (branch[:, 5] - np.abs(branch[:, 13])).min()))


def least_room_mw(name: str, mine: Path, safe: Path, witnesses: list[list[float]]) -> float:
    """At the worst loads of both networks, at corners of the domain, and at samples."""
    import torch

    grid, domain, proxy = problem(name)
    rng = np.random.default_rng(1)
    samples = domain.sample(TRIED_LOADS, rng)
    corners = domain.stepped(samples, rng.normal(size=samples.shape), 1.0)
    loads = np.vstack([witnesses, corners, samples])
    scaler = np.load(mine.with_suffix(".npz"))
    model = proxy.module(grid)
    model.load_state_dict(torch.load(safe))
    outputs = model(torch.tensor((loads - scaler["offset"]) / scaler["factor"]).float()).detach()
    if not proxy.repaired:
        limits = np.loadtxt(safe.with_suffix(".clamps.csv"), "f4", delimiter=",", skiprows=1)
        outputs = outputs.clamp(*torch.tensor(limits).T)
    dispatch = proxy.dispatch(grid, outputs.double(), torch.tensor(grid.demand(loads))[:, None])
    case = read_tables(TASKS[name].case)
    return min(room_mw(case, *pair) for pair in zip(loads, dispatch.numpy(), strict=True))


def harden(*arguments: Any, **options: Any) -> opfcert.Hardened:
    """Without its tensors, which cannot outlive the process that is measured."""
    return replace(opfcert.harden(*arguments, **options), state_dict=None)


@resumable
def row(name: str, seed: int) -> Row:
    grid, domain, proxy = problem(name)
    mine = FOLDER / f"mine-{name}-{seed}.pt"
    safe = FOLDER / f"safe-{name}-{seed}.pt"
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not mine.exists():
        measure(train, name, seed, mine)
    shutil.rmtree(f"{safe}.rounds", ignore_errors=True)  # or the time would be that of a part
    activations = ["relu"] * len(proxy.hidden) + ["sigmoid" if proxy.repaired else "none"]
    tie = proxy.tie | {"activations": activations, "input_scaler": mine.with_suffix(".npz")}
    options = {"domain": domain, "out": safe, "threads": THREADS, "progress": True}
    run = measure(partial(harden, **options, **tie), grid, mine)
    before, after = run.result.before, run.result.after
    witnesses = [g.witness_mw for side in (before, after) for g in side.guarantees.values()]
    sizes = f"{len(proxy.hidden)} × {proxy.hidden[0]}"
    return (
        grid.name,
        f"{sizes}, {'sigmoid and repair' if proxy.repaired else 'plain'}",
        str(seed),
        seconds(run.seconds),
        str(run.result.rounds),
        run.result.certificate.gate,
        ", ".join(f"{before.guarantees[metric].lower:.3g}" for metric in ("gen", "line")),
        f"{before.mean_error_mw:.2g} → {after.mean_error_mw:.2g}",
        f"{before.mean_extra_cost:.2g} → {after.mean_extra_cost:.2g}",
        f"{measure(least_room_mw, name, mine, safe, witnesses).result:.2g}",
        megabytes(run),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    args = parser.parse_args()
    show("hardening", TITLES, [row(name, seed) for name in args.names for seed in args.seeds])


if __name__ == "__main__":
    main()
