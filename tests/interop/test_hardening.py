"""A hardened state dictionary goes back into the user's own PyTorch module."""

import itertools

import numpy as np
import pytest
import torch
from pypower.api import case9
from torch import nn
from torch.nn.utils import prune

import opfcert
from independent import least_room_mw
from opfcert.power.dc.samples import draw_dataset

CASE = case9()
CASE["gencost"][:, 4] = 0
CASE["branch"][3, 5] = 200
GRID = opfcert.load_case(CASE)
DOMAIN = opfcert.Domain.scaled(GRID)
BRIEF = {"inputs": "mw", "outputs": "pu", "samples": 4000, "epochs": 20, "threads": 1}


class WithSkip(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.tensor(DOMAIN.centre, dtype=torch.float32))
        self.last, self.first = nn.Linear(12, 3), nn.Linear(3, 12)
        self.skip = nn.Linear(3, 3, bias=False)

    def forward(self, x):
        x = (x - self.mean) / 20
        return self.last(self.first(x).relu()) + self.skip(x)


class WithSecondHead(WithSkip):
    def __init__(self):
        super().__init__()
        self.angles = nn.Linear(12, 2)

    def forward(self, x):
        return {
            "va": self.angles(self.first((x - self.mean) / 20).relu()),
            "pg": super().forward(x),
        }


def normalised_and_pruned():
    model = nn.Sequential(nn.Linear(3, 12), nn.BatchNorm1d(12), nn.ReLU(), nn.Linear(12, 3))
    prune.l1_unstructured(model[3], "weight", 0.25)
    return model


def trained(make):
    torch.manual_seed(0)
    model = make()
    data = draw_dataset(GRID, DOMAIN, 500)
    x, y = (torch.tensor(a, dtype=torch.float32) for a in (data.load_mw, data.dispatch / 100))
    adam = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(200):
        adam.zero_grad()
        (model(x) - y).square().mean().backward()
        adam.step()
    return model.eval()


def least_room(model, low=None, high=None):
    loads = np.array(list(itertools.product(*np.linspace(DOMAIN.lower, DOMAIN.upper, 3).T)))
    with torch.no_grad():
        outputs = model(torch.tensor(loads, dtype=torch.float32))
    outputs = 100 * (outputs if low is None else outputs.clamp(low, high)).double().numpy()
    return min(least_room_mw(CASE, *pair) for pair in zip(loads, outputs[:, 1:], strict=True))


@pytest.mark.filterwarnings("ignore")
def test_a_module_with_a_skip_connection():
    model = trained(WithSkip)
    found = opfcert.harden(GRID, model, **BRIEF)
    assert found.ok and least_room(model) < 0  # the user's own module is left as it was
    model.load_state_dict(found.state_dict)
    assert least_room(model, *torch.tensor(found.clamps, dtype=torch.float32)) >= 0
    assert opfcert.check(found.certificate, GRID, model).ok


@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_with_a_normalisation_and_a_mask(tmp_path):
    model = trained(normalised_and_pruned)
    torch.save({"epoch": 3, "model": model.state_dict()}, tmp_path / "mine.ckpt")
    out = tmp_path / "safe.pt"
    found = opfcert.harden(GRID, tmp_path / "mine.ckpt", activations="relu,none", out=out, **BRIEF)
    model.load_state_dict(torch.load(out))
    limits = np.loadtxt(tmp_path / "safe.clamps.csv", "f4", delimiter=",", skiprows=1)
    assert found.ok and least_room(model, *torch.tensor(limits).T) >= 0
    assert opfcert.check(tmp_path / "safe.json", GRID, out, proof=tmp_path / "safe.proof.npz").ok


@pytest.mark.filterwarnings("ignore")
def test_a_module_with_a_second_head():
    model = WithSecondHead()
    model.load_state_dict(trained(WithSkip).state_dict(), strict=False)
    loads = torch.tensor(DOMAIN.sample(200, np.random.default_rng(0)), dtype=torch.float32)
    before = model(loads)["va"].detach()
    found = opfcert.harden(GRID, model, **BRIEF)
    model.load_state_dict(found.state_dict)
    clamps = torch.tensor(found.clamps, dtype=torch.float32)
    assert found.ok and least_room(lambda x: model(x)["pg"], *clamps) >= 0
    assert ((model(loads)["va"] - before).abs().mean(0) < 0.1 * before.std(0)).all()
