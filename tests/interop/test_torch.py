"""With PyTorch itself. `make test-interop` runs these."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from pypower.api import case30
from torch import nn
from torch.nn.utils import prune

import ac_grids
import opfcert
import whole_state
from opfcert.networks.float32 import Bounds
from opfcert.power.dc.samples import draw_dataset

X = torch.randn(16, 3, generator=torch.Generator().manual_seed(0))
MW = {"inputs": "mw", "outputs": "mw"}


class Own(nn.Module):
    """A module with its own forward. Its layers are defined in another order than they are used."""

    def __init__(self, forward):
        super().__init__()
        self.last, self.first, self.steps = nn.Linear(5, 4), nn.Linear(3, 5), forward
        self.register_buffer("low", torch.tensor([-0.1, 0.0, 0.1, -0.3]))

    def forward(self, x):
        return self.steps(self, self.last(torch.relu(self.first(x))), x)


def masked(m, y, x):
    bounded, mask = y.clone(), m.low < 0
    bounded[:, mask] = m.low[mask] * torch.sigmoid(y[:, mask])
    return bounded


def into_zeros(m, y, x):
    out = torch.zeros(len(x), 6)
    view = out[:, 2:5]
    view += x
    out[:, :3].relu_()
    out[:, 1] = y[:, 0]
    y[..., m.low > 9] = torch.relu(y[..., m.low > 9])  # a mask that picks nothing
    return out.mul_(2)


def through_out(m, y, x):
    with torch.no_grad():
        torch.maximum(x[:, 0], y[:, 0], out=y[:, 0])
    return y


def into_a_view_of_zeros(m, y, x):
    more = torch.zeros(len(x), 4)
    more.swapaxes(0, 1)[0] = x[:, 0].relu()
    return y + more


def sequential():
    torch.manual_seed(0)
    hidden = [nn.BatchNorm1d(6), nn.LeakyReLU(0.1), nn.Linear(6, 6), nn.PReLU(6), nn.Dropout()]
    hidden += [nn.Linear(6, 6), nn.Hardtanh(-0.2, 0.3), nn.Linear(6, 6), nn.ReLU6(inplace=True)]
    model = nn.Sequential(nn.Linear(3, 6), *hidden, nn.Linear(6, 2), nn.Tanh())
    model(3 * X + 1)  # gives the normalisation its statistics
    prune.l1_unstructured(model[3], "weight", 0.5)
    return model.eval()


ACTIVATIONS = "leaky:0.1,prelu,clamp:-0.2:0.3,clamp:0:6,tanh"


def assert_same(network, model):
    assert network.forward(X.numpy()) == pytest.approx(model(X).detach().numpy(), abs=1e-5)


@pytest.mark.parametrize("way", ["module", "dictionary", "pt", "checkpoint", "old", "safetensors"])
def test_against_pytorchs_own_forward_pass(way, tmp_path):
    model, path = sequential(), tmp_path / ("w.safetensors" if way == "safetensors" else "w.pth")
    state = model.state_dict()
    if way == "safetensors":
        safetensors.torch.save_file(state, path)
    else:
        optimiser = torch.optim.Adam(model.parameters()).state_dict()
        stored = (
            {"epoch": 3, "model": state, "optimiser": optimiser} if way == "checkpoint" else state
        )
        torch.save(stored, path, _use_new_zipfile_serialization=way != "old")
    source = {"module": model, "dictionary": state}.get(way, path)
    network = opfcert.load_network(
        source, activations=None if way == "module" else ACTIVATIONS, **MW
    )
    assert_same(network, model)
    assert ("comparison" in network.record) == (way == "module")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [False, True])
def test_pytorchs_own_export_to_onnx(dynamo, tmp_path):
    model = sequential()
    torch.onnx.export(model, (X,), tmp_path / "m.onnx", dynamo=dynamo, verbose=False)
    assert_same(opfcert.load_network(tmp_path / "m.onnx", **MW), model)


@pytest.mark.parametrize(
    "forward",
    [
        lambda m, y, x: m.low + torch.sigmoid(y) * (2 - m.low),
        lambda m, y, x: torch.clamp(y, m.low, m.low + 0.2)[:, 1:],
        lambda m, y, x: torch.minimum(m.low + 0.3, torch.max(y, m.low)).unsqueeze(1).squeeze(1),
        lambda m, y, x: (1 - y.clamp(min=0) / 2).view(len(x), -1)[:, [2, 0]],
        lambda m, y, x: (m.low - nn.functional.leaky_relu(-y) - 3) @ torch.outer(m.low, m.low),
        lambda m, y, x: torch.cat([x.sum(1, keepdim=True) - y.sigmoid().sum(1)[:, None], y], 1),
        lambda m, y, x: torch.relu(y[:, :3] + x) - torch.relu(x - m.low[1:]).mean(-1, True),
        lambda m, y, x: torch.stack([torch.max(*y.chunk(2, 1)), x[:, 1:].abs()], 2).flatten(1),
        lambda m, y, x: torch.where(m.low > 0, 0.5, y).masked_fill(m.low == 0, 2),
        masked,
        into_zeros,
        through_out,
        into_a_view_of_zeros,
        lambda m, y, x: torch.cat([y, torch.full((len(x), 1), 3)], 1),
    ],
)
def test_a_module_with_its_own_forward(forward):
    torch.manual_seed(1)
    assert_same(opfcert.load_network(model := Own(forward), **MW), model)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Own(lambda m, y, x: y / y.sum(1, keepdim=True)), "--repair proportional"),
        (Own(lambda m, y, x: torch.where(y > 0, y, m.low)), "--repair proportional"),
        (Own(lambda m, y, x: y.argmax(1)), "Classifiers"),
        (Own(lambda m, y, x: y.index_add(1, torch.tensor([0, 0, 1]), x)), "Graph neural"),
        (Own(lambda m, y, x: nn.functional.scaled_dot_product_attention(y, y, y)), "Attention"),
        (Own(lambda m, y, x: m.low.copy_(y[0]) + y), "keeps a state|samples of a batch"),
        (Own(lambda m, y, x: y.half().float()), "float16"),
        (Own(lambda m, y, x: y if x.sum() > 0 else -y), "cannot be traced"),
        (Own(lambda m, y, x: y[:1]), "samples of a batch"),
        (
            nn.Sequential(nn.Linear(3, 3), nn.Sigmoid(), nn.Linear(3, 2), nn.Tanh()),
            "hidden sigmoid",
        ),
        (nn.Sequential(nn.Linear(3, 3), nn.GELU()), "gelu is not supported"),
        (Own(lambda m, y, x: nn.functional.dropout(y)), r"even after model.eval\(\)"),
        (Own(lambda m, y, x: y + torch.rand(4)), "random numbers"),
        (Own(lambda m, y, x: y + m.low.add_(1)), "keeps a state in .*low"),
        (Own(lambda m, y, x: y + (len(x) == 1)), "not understood"),
        (nn.Linear(3, 3).bfloat16(), "bfloat16"),
    ],
)
def test_other_modules_are_refused_by_name(model, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_network(model, **MW)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("forward", "dynamo"), [(masked, False), (lambda m, y, x: torch.cat([y.relu(), x], 1), True)]
)
def test_pytorchs_own_export_of_a_graph(forward, dynamo, tmp_path):
    model = Own(forward).eval()
    torch.onnx.export(model, (X,), tmp_path / "m.onnx", dynamo=dynamo, verbose=False)
    assert_same(opfcert.load_network(tmp_path / "m.onnx", **MW), model)


@pytest.mark.parametrize(
    ("forward", "which"),
    [
        (lambda m, y, x: (y, None, x.softmax(1)), "1"),
        (lambda m, y, x: {"price": x.exp(), "pg": y}, None),
        (lambda m, y, x: {"b": (x, y[:, 1:]), "a": y[:, 0]}, "a,b.2"),
    ],
)
def test_the_dispatch_among_several_results(forward, which):
    network = opfcert.load_network(model := Own(forward), dispatch_output=which, **MW)
    assert_same(network, lambda x: model.last(torch.relu(model.first(x))))


def test_a_module_is_read_as_it_acts_in_use():
    model = Own(lambda m, y, x: y.clamp(0, 0.1) if m.training else y)
    network = opfcert.load_network(model, **MW)
    assert model.training  # the user's own module is left as it was
    assert_same(network, model.eval())


def test_the_rounding_of_pytorchs_own_pass_lies_within_the_bound():
    model, x = sequential(), 5 * torch.randn(2000, 3, generator=torch.Generator().manual_seed(1))
    network, rows = opfcert.load_network(model, **MW), x.double().numpy()
    bounds = network.float32.outputs(Bounds.of(rows.min(0), rows.max(0), np.zeros(3)))
    errors = np.abs(model(x).detach().numpy() - network.forward(rows))
    assert errors.max() > 0 and (errors <= bounds.error).all() and bounds.error.max() < 1e-3
    assert opfcert.load_network(nn.Linear(3, 2).double(), **MW).float32 is None


def test_a_clamp_whose_bound_float32_rounds_outward_proves_no_gate_at_0():
    """In float32, 0.8 is 0.80000001, which is over 1e-6 MW more than the generator's 80 MW."""
    grid, layer = opfcert.load_case(case30()), nn.Linear(20, 5)
    grid = replace(grid, gen_min=np.full(6, -900.0), gen_max=np.array([900.0, *[80.0] * 5]))
    nn.init.constant_(layer.bias, 9.0)
    for bound, verdict in ((0.8, "undecided"), (0.75, "proven")):
        model = nn.Sequential(layer, nn.Hardtanh(0, bound))
        found = opfcert.certify(grid, model, inputs="pu", outputs="pu", require={"gen": 0})
        assert found["gen"].verdict == verdict


def test_a_whole_module_beside_other_weights_leaves_the_choice_open(tmp_path):
    meant, other = nn.Linear(3, 2), nn.Linear(3, 2)
    torch.save({"model": meant, "initial": other.state_dict()}, path := tmp_path / "net.pt")
    with pytest.raises(opfcert.InputError, match=r"--weights model .*\[--weights initial\]"):
        opfcert.load_network(path, activations="none", **MW)
    assert_same(opfcert.load_network(path, activations="none", weights="initial", **MW), other)


class AttributeDict(dict):
    pass


def test_checkpoints_with_other_objects_beside_the_weights(tmp_path):
    model, path = sequential(), tmp_path / "last.ckpt"
    beside = {"loss": np.float64(0.1), "mean": np.ones(3), "trap": Trap(tmp_path / "ran")}
    beside |= {"hyper_parameters": AttributeDict(part=slice(2), out=tmp_path, o=Namespace(a=1))}
    beside |= {"pytorch-lightning_version": "2.5.0", "best": {"score": torch.ones(1)}}
    torch.save({"state_dict": model.state_dict(), **beside}, path)
    assert_same(opfcert.load_network(path, activations=ACTIVATIONS, **MW), model)
    assert not (tmp_path / "ran").exists()
    torch.save(model.state_dict() | {"mode": torch.tensor(1)}, path)
    with pytest.raises(opfcert.InputError, match=r"'mode' is no Linear.*pass the torch.nn.Module"):
        opfcert.load_network(path, activations=ACTIVATIONS, **MW)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.filterwarnings("ignore")
def test_no_code_from_a_file_is_run(tmp_path):
    path, plain = tmp_path / "m.pt", nn.Linear(3, 2)
    for save, cause in (
        (lambda: torch.save({"weight": Trap(tmp_path / "ran")}, path), "never run"),
        (lambda: torch.save(plain, path), "holds the object torch.nn.*state_dict"),
        (lambda: torch.jit.save(torch.jit.trace(plain, X), path), "TorchScript"),
        (lambda: path.write_bytes(path.read_bytes()[:300]), "cut short"),
    ):
        save()
        with pytest.raises(opfcert.InputError, match=cause):
            opfcert.load_network(path, activations="none", **MW)
    assert not (tmp_path / "ran").exists()


def test_a_trained_model_on_a_stock_case_gets_exact_guarantees():
    torch.manual_seed(0)
    grid = opfcert.load_case(case30())
    data = draw_dataset(grid, opfcert.Domain.scaled(grid), 2000)
    model = nn.Sequential(nn.Linear(20, 12), nn.ReLU(), nn.Linear(12, 6), nn.Sigmoid())
    x = torch.tensor((data.load_mw / grid.load_mw - 0.6) / 0.4, dtype=torch.float32)
    y, adam = torch.tensor(data.dispatch / grid.gen_max), torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(300):
        adam.zero_grad()
        (model(x) - y).square().mean().backward()
        adam.step()
    found = opfcert.certify(case30(), model, inputs="unit", outputs="range")
    assert {guarantee.status for guarantee in found.guarantees.values()} == {"exact"}
    errors = np.abs(model(x).detach().numpy() - y.numpy())[:, 1:]
    assert 0 < 100 * errors.max() <= found["dist"].upper
    assert opfcert.check(found, case30(), model).ok


@pytest.mark.parametrize(
    "further",
    [
        lambda y: y.pow(2) * y.cos(),
        lambda y: torch.where(y > 0, y, -y),
        lambda y: y.gather(1, y.argsort(1)),
        lambda y: y.max(1, keepdim=True).values,
        lambda y: y.tanh().relu(),
    ],
)
def test_any_operation_may_feed_outputs_that_are_left_out(further):
    model = Own(lambda m, y, x: 2 * torch.cat([y, further(y)], 1)).eval()
    network = opfcert.load_network(model, **MW)
    assert list(network.unread) == list(range(4, network.n_outputs))
    expected = model(X)[:, :4].detach().numpy()
    assert network.forward(X.double().numpy())[:, :4] == pytest.approx(expected, abs=1e-5)


def test_a_shape_that_follows_the_load_is_refused():
    model = Own(lambda m, y, x: y + torch.ones_like(y[y > 0]).sum())
    with pytest.raises(opfcert.InputError, match="operation gt is not supported"):
        opfcert.load_network(model, **MW)


class BoundRepair(nn.Module):
    """As in ML4OPF: only the outputs with limits pass through it, by a mask."""

    def __init__(self, low, high, bounded):
        super().__init__()
        self.bounded = bounded
        self.register_buffer("mask", low.isfinite())
        self.register_buffer("low", low[self.mask])
        self.register_buffer("high", high[self.mask])

    def forward(self, x):
        y = x.clone()
        y[..., self.mask] = self.bounded(x[..., self.mask], self.low, self.high)
        return y


@pytest.mark.parametrize(
    "bounded",
    [
        lambda x, low, high: (x - low).relu() - (x - high).relu() + low,
        lambda x, low, high: x.sigmoid() * (high - low) + low,
    ],
)
def test_the_recipe_for_the_ac_models_of_ml4opf(bounded):
    torch.manual_seed(0)
    case = ac_grids.random_case(1)
    low = torch.tensor([0.15] * 3 + [-0.01] * 3 + [0.98] * 3 + [-np.inf] * 3)
    high = torch.tensor([0.4] * 3 + [0.01] * 3 + [1.02] * 3 + [np.inf] * 3)
    layers = nn.Sequential(nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 12))
    layers.append(BoundRepair(low, high, bounded))
    found = opfcert.certify(
        case, layers, model="ac", metrics="reactive", gap=0.05, **whole_state.TIE
    )
    mw, mvar = np.array([[found["reactive"].witness_mw], [found["reactive"].witness_mvar]])
    outputs = layers(torch.tensor(np.hstack([mw, mvar]) / 100).float()).detach().double().numpy()
    flow = ac_grids.pypower_flow(case, mw, mvar, *whole_state.setpoints(case, outputs))
    (expected,) = ac_grids.excesses(case, flow)["reactive"]
    assert found["reactive"].lower == pytest.approx(expected, abs=1e-3)
    assert found["reactive"].upper <= 1.05 * expected
