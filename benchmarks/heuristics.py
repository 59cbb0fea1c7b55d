"""Prove published guarantees again with one heuristic switched off, and count the work.

Counted work is the same on every run, so this may run beside other jobs. It varies widely from
network to network, so confirm a small difference on more of them.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from unittest import mock

import numpy as np

from again import proven_again
from opfcert.search.program import Step
from opfcert.tuning import ADMM, DIVES, Thresholds

PROOFS = [
    "case57-paper-0:gen,line,dist,opt",
    "case118-paper-1:gen,line,dist,opt",
    "case118-no_l1-2:gen,line,dist,opt",
    "case162-paper-1:gen,line",
    "case162-robust-1:gen,line,opt",
    "case300-paper-2:gen,line",
]
# What switches a heuristic off: a threshold, or what takes the place of a name in opfcert.
WITHOUT = {
    "nothing": {},
    "ascent toward the limits": {"climbed_sides": 0},
    "the walk of ν_dist": {"walked_regions": 0},
    "cuts": {"search.lp.cuts.DIVES": DIVES._replace(cut_rounds=0)},
    "trial branches": {"drops_before_trials": math.inf},
    "haste among many goals": {"many_goals": 10**9},
    "the review of slow dives": {"gap_left_at_review": math.inf},
    "dives in the lifted tree": {"work_share_of_dives": 0},
    "narrowing": {"search.lifted.step._NodeSearch._narrow_and_dive": lambda *_: None},
    "polishing": {"search.lp.dives.Dives.polish": lambda *_: Step(-np.inf, [])},
    "weights of forms": {"search.lifted.weights.ADMM": ADMM._replace(max_weight_ratio=1.0)},
    "weights of steep limits": {"search.lifted.weights.ADMM": ADMM._replace(max_size_by_price=0)},
    "the shared hull": {"search.engine.Engine.enclose": lambda *_: None},
    "bounds from ν_g": {"verify.violations.Violation.remember": lambda *_: None},
}


def work_of(proof: str, heuristic: str, most: float) -> tuple[float, bool]:
    """The work, and whether all brackets closed within `most` times their published work."""
    name, _, listed = proof.partition(":")
    thresholds = {key: value for key, value in WITHOUT[heuristic].items() if "." not in key}
    with ExitStack() as patches:
        for path in WITHOUT[heuristic].keys() - thresholds.keys():
            patches.enter_context(mock.patch(f"opfcert.{path}", WITHOUT[heuristic][path]))
        new = proven_again(name, tuple(listed.split(",")), most, Thresholds(**thresholds))
    found = new.guarantees.values()
    return sum(each.work for each in found), all(each.status == "exact" for each in found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without", nargs="+", default=list(WITHOUT), choices=WITHOUT)
    parser.add_argument("--proofs", nargs="+", default=PROOFS, metavar="NETWORK:METRICS")
    parser.add_argument("--most", type=float, default=2, help="times the published work")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    print("| without |", *(f"{proof} |" for proof in args.proofs), "all |")
    print("| --- " * (len(args.proofs) + 2) + "|")
    with ProcessPoolExecutor(args.jobs) as pool:
        rows = {
            heuristic: [pool.submit(work_of, proof, heuristic, args.most) for proof in args.proofs]
            for heuristic in args.without
        }
        for heuristic, jobs in rows.items():
            cells = [job.result() for job in jobs]
            cells.append((sum(work for work, _ in cells), all(closed for _, closed in cells)))
            texts = (f"{'' if closed else 'over '}{work:.1f} |" for work, closed in cells)
            print(f"| {heuristic} |", *texts, flush=True)


if __name__ == "__main__":
    main()
