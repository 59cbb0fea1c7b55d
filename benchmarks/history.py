"""What a history of loads gains over their box, for a network that was trained on that history."""

from functools import partial

import histories  # from tests/
import opfcert
from kept import FOLDER, resumable, stored_network
from measure import measure
from opfcert.networks.errors import gen_excess
from page import Row, seconds, show

THREADS, SEED, SECONDS = 2, 21, 60
CASE = "case57_ieee"
TITLES = "Domain", "The next year's rows inside (%)", "ν_g (MW)", "Time (s)"
YEAR = FOLDER / "year.csv"


def train(grid: opfcert.Grid) -> opfcert.Network:
    domain = opfcert.load_domain(grid, load_history=YEAR)
    small = {"hidden": (32, 32), "sparsity": 0, "samples": 20_000, "epochs": 40}
    return opfcert.train(grid, domain=domain, data=YEAR, seed=SEED, **small)


@resumable
def rows() -> list[Row]:
    grid = opfcert.load_case(CASE)
    year, next_year = (histories.year(grid.load_mw, seed=seed) for seed in (SEED, SEED + 1))
    FOLDER.mkdir(parents=True, exist_ok=True)
    histories.saved(YEAR, grid, year)
    network = stored_network(f"history-{SEED}", train, grid)
    worst = gen_excess(grid, opfcert.predict(grid, network, year)).max()
    domains = {
        "The box of each load's range": opfcert.Domain.polytope(
            grid, lower=year.min(axis=0), upper=year.max(axis=0)
        ),
        "`--load-history`": opfcert.load_domain(grid, load_history=YEAR),
        "With `--history-margin 0.05`": opfcert.load_domain(
            grid, load_history=YEAR, history_margin=0.05
        ),
    }
    found = [("The rows themselves", "–", f"{worst:.3g}", "–")]
    for name, domain in domains.items():
        options = {"domain": domain, "metrics": "gen", "time_limit": SECONDS, "threads": THREADS}
        run = measure(partial(opfcert.certify, **options), grid, network)
        bracket = f"{run.result['gen'].lower:.4g} … {run.result['gen'].upper:.4g}"
        inside = f"{100 * domain.contains(next_year).mean():.1f}"
        found.append((name, inside, bracket, seconds(run.seconds)))
    return found


if __name__ == "__main__":
    show("history", TITLES, rows())
