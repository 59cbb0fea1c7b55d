"""Reading a network, writing it, and running it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.choosing import the_model, the_reading
from opfcert.formats.files import PathLike
from opfcert.formats.networks import TieOptions, require_writable, write_network
from opfcert.formats.networks.options import Activations
from opfcert.networks.network import Choice, Network
from opfcert.networks.setpoints import bind_to
from opfcert.networks.tie import tied_as_in_training
from opfcert.power.grid import Grid
from opfcert.problem import Case, Problem


def load_network(
    path: Any,
    grid: Grid | None = None,
    *,
    inputs: str | None = None,
    outputs: str | None = None,
    unit_range: tuple[float, float] | None = None,
    output_generators: Choice | None = None,
    input_buses: Choice | None = None,
    input_scaler: Any = None,
    output_scaler: Any = None,
    activations: Activations = None,
    dispatch_output: str | None = None,
    repair: str | None = None,
    voltage_outputs: Choice | None = None,
    weights: str | None = None,
    layer_order: str | Sequence[str] | None = None,
    clamps: Any = None,
    output_layout: str | None = None,
) -> Network:
    """Read a file or a folder of CSV files; or a torch.nn.Module, state dictionary or Keras model.

    `inputs` and `outputs` ("unit", "mw" or "pu"; for outputs also "range") state the scaling. Our
    own files carry theirs, a CSV folder may leave it open, and all else needs both. A scaler is a
    CSV file or a fitted scaler of scikit-learn. `input_buses` and `output_generators` say what the
    inputs and the first outputs stand for. `activations` goes with a file that holds only weights,
    `weights` chooses among several sets of them, and `layer_order` says in which order they act.
    `dispatch_output` names the results that are the dispatch, for a model that has several.
    `clamps` has limits to which your code clamps the outputs: a CSV file, or two rows of numbers.
    `repair` ("proportional" or "shift") states a last step that makes the outputs meet the demand.
    `voltage_outputs` names the generators whose |V|, in p.u., follows the dispatch.
    `output_layout`, such as "pg,qg,vm:buses,va:buses", names the blocks of the outputs instead.
    With `grid`, a network that does not fit it is refused here and not first by `certify`.
    """
    network = the_model(path, grid, TieOptions.among(locals()))
    return network if grid is None else tied_as_in_training(network, grid)


def save_network(network: Network, path: PathLike, grid: Grid | None = None) -> None:
    """Write .npz, our own format, or .onnx with loads and dispatch in MW.

    For ONNX, a scaling that is given by name needs the `grid` that supplies its numbers.
    """
    require_writable(path)
    if grid is not None:
        grid, network, _ = the_reading(network, grid, TieOptions())
    write_network(network, path, grid)


def predict(case: Case, network: Network | PathLike, load_mw: np.ndarray) -> np.ndarray:
    """Every generator's dispatch in MW, with the slack from (12), for one load or a row each.

    On the AC grid the loads keep their power factors, and the slack covers the losses too.
    """
    grid = Problem(case).grid
    load_mw = np.asarray(load_mw, dtype=float)
    if load_mw.shape[-1:] != (grid.n_load,):
        raise InputError(f"the loads have shape {load_mw.shape}, and the grid {grid.n_load} loads")
    if isinstance(case, Grid):  # the result is in the order of this very grid's generators
        network = load_network(network, grid)
        grid = grid.in_version(grid.conventions)
    grid, network, _ = the_reading(network, grid, TieOptions())
    return bind_to(network, grid).dispatch(load_mw)
