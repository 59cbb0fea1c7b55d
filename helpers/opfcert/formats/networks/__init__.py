"""Networks from outside: our own files, CSV folders, ONNX, Keras and PyTorch."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.advice import network_advice
from opfcert.formats.files import PathLike, reading
from opfcert.formats.networks import state_files
from opfcert.formats.networks.comparison import Model, compared
from opfcert.formats.networks.csv_folder import read_folder
from opfcert.formats.networks.native import is_native, read_native, write_native
from opfcert.formats.networks.options import Activations, TieOptions
from opfcert.formats.networks.state_dicts import network_of
from opfcert.networks.network import Choice, Network
from opfcert.networks.predictor import bind, with_numeric_scales
from opfcert.networks.readings import scaler_doubts
from opfcert.networks.tie import tie_of, tied_grid, with_paper_tie
from opfcert.power.grid import Grid

WRITABLE = (".npz", ".onnx")
_READABLE = (".onnx", ".keras", ".h5", ".hdf5", *state_files.SUFFIXES)


def _is_of(source: Any, *packages: str) -> bool:
    return any(kind.__module__.split(".")[0] in packages for kind in type(source).__mro__)


def _read_file(path: Path, options: TieOptions) -> Model:
    # The readers are imported here because their libraries are slow to load.
    if path.is_dir():
        return Model(read_folder(path, options.activations))
    if path.suffix.lower() in state_files.SUFFIXES:
        return Model(network_of(state_files.read_state(path), options.activations))
    if path.suffix.lower() == ".onnx":
        from opfcert.formats.networks.onnx_reader import read_onnx

        with reading(path, "an ONNX model"):
            return read_onnx(path, options.dispatch_output)
    from opfcert.formats.networks.keras_reader import read_keras

    with reading(path, "a Keras model"):
        return read_keras(path, options.dispatch_output)


def _read_object(source: Any, options: TieOptions) -> Model:
    if isinstance(source, Mapping):
        return Model(network_of(state_files.as_state(source), options.activations))
    if _is_of(source, "torch") and hasattr(source, "state_dict"):
        from opfcert.formats.networks.torch_modules import read_module

        return read_module(source, options.dispatch_output)
    if _is_of(source, "keras", "tf_keras") and hasattr(source, "predict_on_batch"):
        from opfcert.formats.networks.keras_reader import read_keras_model

        return read_keras_model(source, options.dispatch_output)
    raise InputError("a network is a path, a torch.nn.Module, a state dictionary or a Keras model")


@contextmanager
def _naming(name: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        named = str(error).startswith(str(name))
        raise InputError(str(error) if named else f"{name}: {error}") from error


def carries_scaling(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return is_native(Path(source))
    return isinstance(source, Network)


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
) -> Network:
    """Read a file or a folder of CSV files; or a torch.nn.Module, state dictionary or Keras model.

    `inputs` and `outputs` ("unit", "mw" or "pu"; for outputs also "range") state the scaling. CSV
    folders default to "unit", our own files carry theirs, and all else needs both. A scaler is a
    CSV file or a fitted scaler of scikit-learn. `input_buses` and `output_generators` say what the
    inputs and the first outputs stand for. `activations` goes with a file that holds only weights.
    `dispatch_output` names the results that are the dispatch, for a model that has several.
    `repair` ("proportional" or "shift") states a last step that makes the outputs meet the demand.
    `voltage_outputs` names the generators whose |V|, in p.u., follows the dispatch.
    With `grid`, a network that does not fit it is refused here and not first by `certify`.
    """
    return read_network(path, grid, TieOptions.among(locals()))


def read_network(source: Any, grid: Grid | None, options: TieOptions) -> Network:
    file = Path(source) if isinstance(source, str | os.PathLike) else None
    name, evaluator = file or f"the {type(source).__name__}", None
    if file is not None and not file.exists():
        raise InputError(f"{file} does not exist")
    if carries_scaling(source):
        if file is not None and options.states_scaling:
            raise InputError(f"{file} carries its own scaling; leave --inputs and --outputs out")
        if options.states_scaling or options.activations:
            raise InputError(f"{name} carries its own scaling and activations; leave them out")
        network = source if file is None else read_native(file)
    else:
        folder = file is not None and file.is_dir()
        if file and not folder and file.suffix.lower() not in _READABLE:
            raise InputError(f"{file} {network_advice(file)}")
        options.require_scaling(name, may_assume=folder)
        with _naming(name):
            read = _read_file if file else _read_object
            network, evaluator = read(file or source, options)
        if options.activations is not None and "activations" not in network.record:
            raise InputError(f"{name} states its own activations; leave --activations out")
        network = options.with_scaling(network)
    if options.dispatch_output is not None and evaluator is None:
        raise InputError(f"{name} has just one result; leave --dispatch-output out")
    network = options.with_layout(network)
    if grid is not None:
        tie_of(network := with_paper_tie(network, grid), grid)
        if grid.circuit is None:
            bind(network, grid)
    if evaluator is not None:
        with _naming(name):
            network = compared(network, evaluator, grid)
    return network


def require_writable(path: PathLike) -> None:
    if Path(path).suffix.lower() not in WRITABLE:
        raise InputError(f"{path}: a network is saved as {' or '.join(WRITABLE)}")


def save_network(network: Network, path: PathLike, grid: Grid | None = None) -> None:
    """Write .npz, our own format, or .onnx with loads and dispatch in MW.

    For ONNX, a scaling that is given by name needs the `grid` that supplies its numbers.
    """
    require_writable(path)
    if Path(path).suffix.lower() == ".npz":
        if grid is not None and (grid := tied_grid(network, grid)).slack_stated:
            network = replace(network, slack=grid.gen_rows[grid.slack])
        return write_native(network, path)
    from opfcert.formats.networks.onnx_writer import write_onnx

    for doubt in () if grid is None else scaler_doubts(network, grid):
        logging.getLogger("opfcert").warning("warning: %s", doubt.text)  # the file will not show it
    if grid is None:
        return write_onnx(network, path)
    grid, _, outputs, _ = tie_of(network, grid)
    write_onnx(with_numeric_scales(network, grid), path, grid, outputs.gens)
