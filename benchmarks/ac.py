"""Proofs on the AC grid, for networks of the paper's recipe, against the bound of first order."""

import argparse
from functools import partial

import numpy as np

import opfcert
from kept import resumable, trained
from measure import Measurement, measure
from opfcert.clock import Clock
from opfcert.encoding.ac.goals import first_order
from opfcert.search.engine import Engine
from opfcert.search.program import Affine, Node, Target
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.models import new_cache
from page import Row, megabytes, seconds, show

THREADS, SEED, SECONDS, GAP = 2, 21, 120, 0.01  # the search was not tuned on this seed
CASES = ("case14_ieee", "case39", "case118", "case300")


def lifted_ranges(region, forms):
    def most(sign):
        program = region.maximising(Affine(sign * forms.slopes, sign * forms.offsets))
        return region.known.engine.lifted_bound(program, Node(np.inf), Target(-1e9, 0.0), Clock())

    return np.array([[-most(-1)], [most(1)]])


def network_of(case: str, seed: int) -> opfcert.Network:
    return trained(f"ac-{case}", case, seed, model="ac")


@resumable
def of_first_order(case: str, seed: int, delta: float) -> dict[str, float]:
    """The affine part by the lifted bound, plus the worst remainders of their box."""
    network = network_of(case, seed)
    grid = opfcert.load_case(case, model="ac")
    domain = opfcert.Domain.scaled(grid, delta=delta)
    cache = new_cache(network, grid, domain, Engine(threads=THREADS))
    found = {}
    cache.prove_existence(cache.thresholds.parts, Clock())
    for metric, kind in AC_METRICS.items():
        sides = kind(cache).sides
        most = 0.0
        for cell in cache.cells:
            rough = first_order(cell, sides, partial(cell.region.ranges, clock=Clock()))
            for k in (k for k in np.argsort(-rough) if rough[k] > most):
                ranges = partial(lifted_ranges, cell.region)
                most = max(most, min(rough[k], *first_order(cell, sides.only([k]), ranges)))
        found[metric] = most
    return found


@resumable
def proof(case: str, seed: int, delta: float) -> Measurement:
    options = {"model": "ac", "delta": delta, "gap": GAP, "time_limit": SECONDS}
    certify = partial(opfcert.certify, threads=THREADS, **options)
    return measure(certify, case, network_of(case, seed))


def existence_row(name: str, run: Measurement) -> Row:
    flow = run.result.power_flow
    time = seconds(flow["seconds"])
    if not flow["exists"]:
        time = f"fails after {time}, and names δ = {flow['delta']}"
    parts = str(flow["parts"]) if flow["exists"] else "–"
    return name, str(run.result.statistics["unstable_relus"]), time, parts, megabytes(run)


def metric_rows(name: str, run: Measurement, baseline: dict[str, float]) -> list[Row]:
    return [
        (
            name,
            f"{AC_METRICS[metric].symbol} ({found.unit})",
            seconds(found.seconds),
            f"{found.lower:.4g} … {found.upper:.4g}" if baseline else f"≥ {found.lower:.4g}",
            f"{baseline[metric]:.3g}" if baseline else "–",
        )
        for metric, found in run.result.guarantees.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seed", type=int, default=SEED)
    args = parser.parse_args()
    existence = []
    metrics = []
    for case in args.cases:
        named_delta = proof(case, args.seed, 0.0).result.power_flow["delta"]
        for delta in (0.0, named_delta) if named_delta else (0.0,):
            name = f"{case}, δ = {delta:g}" if delta else case
            run = proof(case, args.seed, delta)
            exists = run.result.power_flow["exists"]
            baseline = of_first_order(case, args.seed, delta) if exists else {}
            existence.append(existence_row(name, run))
            metrics += metric_rows(name, run, baseline)
    titles = "Grid", "Unstable ReLUs", "Proof that a solution exists (s)", "Parts", "Memory (MB)"
    show("ac_existence", titles, existence)
    show("ac_metrics", ("Grid", "Metric", "Time (s)", "Bracket", "First order"), metrics)


if __name__ == "__main__":
    main()
