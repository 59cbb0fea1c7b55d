"""Proofs on the AC grid, for networks of the paper's recipe, against the bound of first order."""

import argparse
from functools import partial

import numpy as np

import opfcert
from measure import measure
from opfcert.clock import Clock
from opfcert.encoding.ac.goals import first_order
from opfcert.machine import environment
from opfcert.search.engine import Engine
from opfcert.search.program import Affine, Node, Target
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.models import new_cache
from trained import trained

THREADS, SEED, SECONDS, GAP = 2, 21, 120, 0.01  # the search was not tuned on this seed
CASES = ("case14_ieee", "case39", "case118", "case300")


def lifted_ranges(region, forms):
    def most(sign):
        program = region.maximising(Affine(sign * forms.slopes, sign * forms.offsets))
        return region.known.engine.lifted_bound(program, Node(np.inf), Target(-1e9, 0.0), Clock())

    return np.array([[-most(-1)], [most(1)]])


def of_first_order(case, network, delta):
    """The affine part by the lifted bound, plus the worst remainders of their box."""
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


def rows(case, network, delta):
    options = {"model": "ac", "delta": delta, "gap": GAP, "time_limit": SECONDS}
    run = measure(partial(opfcert.certify, threads=THREADS, **options), case, network)
    found = run.result
    flow = run.result.power_flow
    exists = f"{flow['parts']} part(s)" if flow["exists"] else f"not proven; δ = {flow['delta']}"
    unstable = found.statistics["unstable_relus"]
    yield (
        case,
        delta,
        f"{unstable} unstable ReLUs",
        f"{flow['seconds']:.1f}",
        exists,
        f"{run.megabytes:.0f} MB",
    )
    baseline = of_first_order(case, network, delta) if flow["exists"] else {}
    for metric, g in found.guarantees.items():
        bracket = f"{g.lower:.5g} … {g.upper:.5g} {g.unit}"
        yield (
            case,
            delta,
            metric,
            f"{g.seconds:.1f}",
            bracket,
            f"{baseline.get(metric, np.inf):.4g}",
        )
    if flow["delta"] and not delta:
        yield from rows(case, network, flow["delta"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seed", type=int, default=SEED)
    args = parser.parse_args()
    networks = {case: trained(f"ac-{case}", case, args.seed, model="ac") for case in args.cases}
    print(environment(), "\n\n| grid | δ | proof | time (s) | result | first order |")
    print("| --- " * 6 + "|")
    for case, network in networks.items():
        for row in rows(case, network, 0.0):
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
