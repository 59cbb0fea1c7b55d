"""Time the guarantees of a PyTorch network with a sigmoid, on a stock case with quadratic costs.

It needs PyTorch, which `make test-interop` installs in .venv/interop.
"""

import argparse

import pypower.api
import torch
from torch import nn

import opfcert
from opfcert.power.dc.samples import draw_dataset

SAMPLES = 20_000
EPOCHS = 50
BATCH = 64


def trained(grid: opfcert.Grid, seed: int) -> opfcert.Network:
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
    return opfcert.load_network(model, grid, inputs="mw", outputs="range", input_scaler=scaler)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help="one of PYPOWER's, such as case30")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, help="seconds for each metric")
    args = parser.parse_args()
    grid = opfcert.load_case(getattr(pypower.api, args.case)())
    found = opfcert.certify(grid, trained(grid, args.seed), time_limit=args.time_limit, threads=2)
    for metric, g in found.guarantees.items():
        print(f"{metric}: {g.lower:.5g} … {g.upper:.5g} {g.unit}, {g.status}, {g.seconds:.0f} s")


if __name__ == "__main__":
    main()
