"""Networks from outside: our own files, CSV folders, ONNX, Keras and PyTorch."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from opfcert.errors import InputError
from opfcert.formats.advice import network_advice
from opfcert.formats.files import PathLike, naming, reading
from opfcert.formats.networks import state_files
from opfcert.formats.networks.choices import MAX_CHOICES, OpenChoice
from opfcert.formats.networks.comparison import compared_at_random
from opfcert.formats.networks.csv_folder import read_folder
from opfcert.formats.networks.native import is_native, read_native, write_native
from opfcert.formats.networks.options import SCALING_OPTIONS, TieOptions
from opfcert.formats.networks.state_dicts import network_of
from opfcert.networks.network import Network
from opfcert.networks.predictor import with_numeric_scales
from opfcert.networks.tie import tie_of, tied_grid
from opfcert.power.grid import Grid

WRITABLE = (".npz", ".onnx")
_READABLE = (".onnx", ".keras", ".h5", ".hdf5", *state_files.SUFFIXES)


def _is_of(source: Any, *packages: str) -> bool:
    return any(kind.__module__.split(".")[0] in packages for kind in type(source).__mro__)


class Model(NamedTuple):
    """One way to read a file, and the options that select it. It may turn out to be refused."""

    choices: Mapping[str, str]
    network: Network | InputError


def _read_file(path: Path, options: TieOptions) -> Network:
    # The readers are imported here because their libraries are slow to load.
    if path.is_dir():
        network = read_folder(path, options.activations)
        return replace(network, record={**network.record, "csv_folder": True})
    if path.suffix.lower() not in _READABLE:
        raise InputError(f"{path} {network_advice(path)}")
    if path.suffix.lower() in state_files.SUFFIXES:
        state = state_files.read_state(path, options.weights)
        return network_of(state, options.activations, options.layer_order)
    if path.suffix.lower() == ".onnx":
        from opfcert.formats.networks.onnx_reader import read_onnx

        with reading(path, "an ONNX model"):
            return read_onnx(path, options.dispatch_output)
    from opfcert.formats.networks.keras_reader import read_keras

    with reading(path, "a Keras model"):
        return read_keras(path, options.dispatch_output)


def _read_object(source: Any, options: TieOptions) -> Network:
    if isinstance(source, Mapping):
        state = state_files.as_state(source, options.weights)
        return network_of(state, options.activations, options.layer_order)
    if _is_of(source, "torch") and hasattr(source, "state_dict"):
        from opfcert.formats.networks.torch_modules import read_module

        return read_module(source, options.dispatch_output)
    if _is_of(source, "keras", "tf_keras") and hasattr(source, "predict_on_batch"):
        from opfcert.formats.networks.keras_reader import read_keras_model

        return read_keras_model(source, options.dispatch_output)
    raise InputError("a network is a path, a torch.nn.Module, a state dictionary or a Keras model")


def stored_tensors(source: Any, network: Network) -> Mapping[str, Any] | None:
    """The state dictionary that this network was read from, if there is one."""
    key = network.record.get("weights")
    if isinstance(source, Mapping):
        return state_files.as_state(source, key).stored
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        is_state = path.suffix.lower() in state_files.SUFFIXES and path.is_file()
        return (
            state_files.read_state(path, key).stored if is_state and not is_native(path) else None
        )
    return source.state_dict() if _is_of(source, "torch") else None


def carries_scaling(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return is_native(Path(source))
    return isinstance(source, Network)


def name_of(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return str(Path(source))
    return "the network" if isinstance(source, Network) else f"the {type(source).__name__}"


def _read_own(source: Any, options: TieOptions) -> Network:
    """One of our files, or a Network. It may still lack a scaling that `load_network` left open."""
    network = source if isinstance(source, Network) else read_native(Path(source))
    if any(getattr(options, name) and name not in network.unstated for name in SCALING_OPTIONS):
        raise InputError(
            f"{name_of(source)} carries its own scaling; leave --inputs and --outputs out"
        )
    return options.with_scaling(network)


def _read(source: Any, options: TieOptions) -> Network:
    name = name_of(source)
    is_path = isinstance(source, str | os.PathLike)
    if is_path and not Path(source).exists():
        raise InputError(f"{name} does not exist")
    if carries_scaling(source):
        network = _read_own(source, options)
        record = {}
    else:
        with naming(name):
            network = (
                _read_file(Path(source), options) if is_path else _read_object(source, options)
            )
            network = compared_at_random(network)
        network = options.with_scaling(replace(network, unstated=frozenset(SCALING_OPTIONS)))
        record = dict(network.record)
    if options.activations is not None and "activations" not in record:
        raise InputError(f"{name} states its own activations; leave --activations out")
    if (options.weights or options.layer_order) and (
        "layers" not in record or "csv_folder" in record
    ):
        raise InputError(f"{name} is no state dictionary; leave --weights and --layer-order out")
    if options.dispatch_output is not None and "comparison" not in record:
        raise InputError(f"{name} has just one result; leave --dispatch-output out")
    return options.with_layout(network)


def _models(source: Any, options: TieOptions, choices: Mapping[str, str]) -> Iterator[Model]:
    try:
        yield Model(choices, _read(source, options))
    except OpenChoice as choice:
        if len(choice.values) > MAX_CHOICES:
            raise
        for value in choice.values:
            chosen: dict[str, Any] = {choice.keyword: value}
            more = {**choices, choice.option: value}
            yield from _models(source, replace(options, **chosen), more)
    except InputError as error:
        yield Model(choices, error)


def read_models(source: Any, options: TieOptions) -> list[Model]:
    """Each way to read a network's file that the options leave. If all are refused, so is it."""
    models = list(_models(source, options, {}))
    refusals = [model.network for model in models if isinstance(model.network, InputError)]
    if len(refusals) == len(models):
        raise refusals[0]
    return models


def require_writable(path: PathLike) -> None:
    if Path(path).suffix.lower() not in WRITABLE:
        raise InputError(f"{path}: a network is saved as {' or '.join(WRITABLE)}")


def write_network(network: Network, path: PathLike, grid: Grid | None = None) -> None:
    """For a network that has only one reading on the grid, if there is a grid."""
    require_writable(path)
    if network.unstated & {"inputs", "outputs"}:
        raise InputError("the network states no scaling; load it with inputs and outputs")
    if Path(path).suffix.lower() == ".npz":
        if grid is not None and (grid := tied_grid(network, grid)).slack_stated:
            network = replace(network, slack=grid.slack_row)
        return write_native(network, path)
    from opfcert.formats.networks.onnx_writer import write_onnx

    if grid is None and network.unread:
        raise InputError("some outputs of the network are not read, so saving it needs its grid")
    if grid is None:
        return write_onnx(network, path)
    grid, _, outputs, _ = tie_of(network, grid)
    write_onnx(with_numeric_scales(network, grid), path, grid, outputs.gens)
