"""Networks as the field builds them: dense, with a sigmoid and the proportional repair.

Each is trained in PyTorch on the noise domain, through its repair. So this needs PyTorch, unless
the networks are stored already.
"""

import argparse
from dataclasses import replace
from functools import partial

import opfcert
from field_models import Proxy
from kept import resumable, stored_network
from measure import measure
from opfcert.verify.metrics import METRICS
from page import Row, megabytes, seconds, show

THREADS, SEED = 2, 21  # the search was tuned on lower seeds
NOISE = 0.05
ROWS = (  # each ends at its gap, or else at its time limit
    ("case57", "line", 0.01, 120),
    ("case57", "opt", 0.005, 120),  # a gap is at least that share of 1, and ν_opt is about 0.5
    ("case118", "line", 0.1, 120),
    ("case118", "opt", 0.1, 120),
    ("case118", "outage", 0.1, 240),
    ("case300", "line", 0.1, 240),
)


def train(case: str, seed: int) -> opfcert.Network:
    grid = opfcert.load_case(case)
    proxy = Proxy((64, 64), repaired=True)
    model, scaler = proxy.trained(grid, opfcert.load_domain(grid, load_noise=NOISE), seed)
    network = opfcert.load_network(model, **proxy.tie)
    return replace(network, input_scaler=scaler, record={"grid": grid.fingerprint})


@resumable
def row(seed: int, case: str, metric: str, gap: float, limit: float) -> Row:
    network = stored_network(f"proxy-{case}-{seed}", train, case, seed)
    options = {"metrics": metric, "gap": gap, "time_limit": limit, "load_noise": NOISE}
    run = measure(partial(opfcert.certify, threads=THREADS, **options), case, network)
    found = run.result[metric]
    return (
        case,
        METRICS[metric].symbol,
        f"{gap:g}",
        seconds(run.seconds),
        f"{found.lower:.4g} … {found.upper:.4g} {found.unit}",
        f"{found.sampled:.3g}",
        megabytes(run),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="CASE or METRIC")
    parser.add_argument("--seed", type=int, default=SEED)
    args = parser.parse_args()
    chosen = [task for task in ROWS if not args.only or set(task) & set(args.only)]
    titles = "Grid", "Metric", "`--gap`", "Time (s)", "Bracket", "Worst sample", "Memory (MB)"
    show("proxies", titles, [row(args.seed, *task) for task in chosen])


if __name__ == "__main__":
    main()
