"""Time the guarantees of a PyTorch network with a sigmoid, on a stock case with quadratic costs.

It needs PyTorch, which `make test-interop` installs in .venv/interop.
"""

import argparse
from dataclasses import replace
from functools import partial

import pypower.api

import opfcert
from kept import resumable, stored_network
from measure import measure
from opfcert.power.dc.samples import draw_dataset
from page import Row, seconds, show

SAMPLES = 20_000
EPOCHS = 50
BATCH = 64
THREADS = 2
# The case, the seed, and the seconds that each metric may take.
ROWS = ("case30", 0, None), ("case30", 1, None), ("case30", 2, None), ("case118", 0, 60)


def train(grid: opfcert.Grid, seed: int) -> opfcert.Network:
    import torch
    from torch import nn

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    data = draw_dataset(grid, opfcert.Domain.scaled(grid), SAMPLES)
    hidden = [nn.Linear(grid.n_load, 32), nn.ReLU(), nn.Linear(32, 16), nn.ReLU()]
    hidden += [nn.Linear(16, 8), nn.ReLU()]
    model = nn.Sequential(*hidden, nn.Linear(8, grid.n_gen), nn.Sigmoid())
    mean = data.load_mw.mean(axis=0)
    std = data.load_mw.std(axis=0)
    x = torch.tensor((data.load_mw - mean) / std, dtype=torch.float32)
    y = torch.tensor((data.dispatch - grid.gen_min) / grid.gen_range, dtype=torch.float32)
    adam = torch.optim.Adam(model.parameters(), 1e-3)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(x)).split(BATCH):
            adam.zero_grad()
            (model(x[batch]) - y[batch]).square().mean().backward()
            adam.step()
    scaler = {"offset": mean, "factor": std}
    network = opfcert.load_network(model, grid, inputs="mw", outputs="range", input_scaler=scaler)
    return replace(network, evaluator=None, record={"grid": grid.fingerprint})


def cell(found: opfcert.Guarantee) -> str:
    if found.status == "exact":
        return f"{found.lower:.4g}"
    return f"{found.lower:.3g} … {found.upper:.3g}"


@resumable
def row(case: str, seed: int, limit: float | None) -> Row:
    grid = opfcert.load_case(getattr(pypower.api, case)())
    network = stored_network(f"curved-{case}-{seed}", train, grid, seed)
    run = measure(partial(opfcert.certify, time_limit=limit, threads=THREADS), grid, network)
    return case, str(seed), *map(cell, run.result.guarantees.values()), seconds(run.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", help="one of PYPOWER's, such as case30")
    parser.add_argument("--seed", type=int, default=0, help="for that case")
    parser.add_argument("--time-limit", type=float, help="seconds for each metric of that case")
    args = parser.parse_args()
    chosen = [(args.case, args.seed, args.time_limit)] if args.case else ROWS
    metrics = "ν_g (MW)", "ν_line (MW)", "ν_dist (%)", "ν_opt (%)"
    show("curved", ("Case", "Seed", *metrics, "Time for all (s)"), [row(*task) for task in chosen])


if __name__ == "__main__":
    main()
