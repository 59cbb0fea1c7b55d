"""The hardened model in the form that the user asks for, and that very file read again."""

import io
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.clamps import read_clamps
from opfcert.formats.networks import TieOptions, read_models, stored_tensors, write_network
from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.rebuilding import Changes, outputs_of, rebuilt, with_model_of
from opfcert.formats.networks.values import Values
from opfcert.hardening.heads import Heads, cannot_keep
from opfcert.hardening.layers import Layer
from opfcert.networks.network import Network, Scale
from opfcert.power.grid import Grid

STATE_SUFFIXES = (".safetensors", ".pt", ".pth")
SUFFIXES = (".onnx", ".npz", *STATE_SUFFIXES)
_OF_THE_TIE = ("input_factors_stated", "output_factors_stated", "grid", "case")  # in a record


class Written(NamedTuple):
    network: Network  # as it is read from the file
    content: bytes | None = None
    state_dict: dict[str, Any] | None = None
    clamps: np.ndarray | None = None  # that must follow the state dictionary's model


def _as_array(tensor: Any) -> np.ndarray:
    return np.asarray(tensor if isinstance(tensor, np.ndarray) else tensor.detach().cpu().numpy())


def _in_mw(network: Network) -> Network:
    """With any scaling that our own files store among its operations, as `export` writes it."""
    inputs = values = Values.inputs(network.sizes[0])
    changes: dict[str, Any] = {}
    if isinstance(network.inputs, Scale):
        scale = network.inputs.around(network.input_scaler)
        values = (values - scale.offset) / scale.factor
        changes |= {"inputs": "mw", "input_scaler": None}
    values = outputs_of(network, values)
    if isinstance(network.outputs, Scale):
        scale = network.outputs.around(network.output_scaler)
        values = values * scale.factor + scale.offset
        changes |= {"outputs": "mw", "output_scaler": None}
    return replace(with_model_of(network, network_from(values, inputs, True)), **changes)


@dataclass(frozen=True, eq=False)
class Form:
    """What came in, and the suffix of the file that is to go out, if any."""

    source: Any
    given: Network
    grid: Grid
    suffix: str | None

    def __post_init__(self) -> None:
        if self.suffix not in (None, *SUFFIXES):
            raise InputError(f"a hardened network is saved as {', '.join(SUFFIXES)}")
        if self.suffix in STATE_SUFFIXES and self.tensors is None:
            raise InputError(
                f"{self.suffix} keeps the keys of a state dictionary, and none came in; "
                "save the network as .onnx or .npz"
            )
        if self.suffix in (".pt", ".pth"):
            import_module("torch")  # if it is missing, say so before the work

    @cached_property
    def tensors(self) -> Mapping[str, Any] | None:
        """The state dictionary that came in, if one is to go out."""
        wanted = self.suffix in (None, *STATE_SUFFIXES)
        return stored_tensors(self.source, self.given) if wanted else None

    @cached_property
    def stored(self) -> dict[str, np.ndarray] | None:
        tensors = self.tensors
        return None if tensors is None else {str(k): _as_array(t) for k, t in tensors.items()}

    @cached_property
    def given_clamps(self) -> np.ndarray | None:
        clamps = self.given.record.get("clamps")
        return None if clamps is None else read_clamps(clamps, self.given.n_outputs)

    @cached_property
    def start(self) -> Network:
        """The model with its operations, in float32."""
        return _in_mw(self.given) if self.suffix == ".onnx" else rebuilt(self.given)

    @cached_property
    def heads(self) -> Heads:
        """All outputs and results count, if the file that goes out is to have them."""
        keeps_all = self.suffix == ".onnx" or self.tensors is not None
        if keeps_all and self.given.unread:
            raise cannot_keep("the outputs", next(iter(self.given.unread.values())))
        if keeps_all and "results" in self.given.record:
            return Heads.read(self.source, self.start, self.given_clamps)
        return Heads.alone(self.start)

    def _read(self, source: Any, like: Network, options: TieOptions) -> Network:
        """The model of this file or object, with the tie that the network came with."""
        (model,) = read_models(source, options)
        assert isinstance(model.network, Network)
        record = {key: value for key, value in like.record.items() if key in _OF_THE_TIE}
        return replace(with_model_of(like, model.network), record=record | {**model.network.record})

    def _state_dict(self, layers: list[Layer], constants: Changes) -> Any:
        assert self.stored is not None
        state = dict(self.stored)
        for layer in layers:
            weight = constants[layer.place]
            new = {layer.key: weight.T if layer.transposed else weight}
            if layer.bias_place is not None:
                new[layer.bias_key] = constants[layer.bias_place]
            state |= {str(k): np.ascontiguousarray(a, state[str(k)].dtype) for k, a in new.items()}
        return state

    def _as_state(self, state: dict[str, np.ndarray], clamps: np.ndarray | None) -> Written:
        assert self.tensors is not None
        tensors: dict[str, Any] = state
        if self.suffix in (".pt", ".pth") or hasattr(next(iter(self.tensors.values())), "detach"):
            torch = import_module("torch")
            tensors = {key: torch.tensor(array) for key, array in state.items()}
        content = None
        if self.suffix == ".safetensors":
            content = import_module("safetensors.numpy").save(state)
        elif self.suffix is not None:
            buffer = io.BytesIO()
            import_module("torch").save(tensors, buffer)
            content = buffer.getvalue()
        read = TieOptions.among(self.given.record)
        options = TieOptions(
            activations=read.activations,
            layer_order=read.layer_order,
            dispatch_output=read.dispatch_output,
            clamps=clamps,
        )
        if hasattr(self.source, "load_state_dict"):  # only the user's module can run these weights
            module = import_module("opfcert.formats.networks.torch_modules").copied(self.source)
            module.load_state_dict(tensors)
            network = self._read(module, self.given, options)
        elif content is None:
            network = self._read(state, self.given, options)
        else:
            network = self._from_file(content, self.given, options)
        return Written(network, content, tensors, clamps)

    def _from_file(self, content: bytes, like: Network, options: TieOptions) -> Network:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"hardened{self.suffix}")
            path.write_bytes(content)
            return self._read(path, like, options)

    def _as_onnx(self, constants: Changes, clamps: np.ndarray | None) -> Written:
        from opfcert.formats.networks.onnx_copies import onnx_copy

        is_path = isinstance(self.source, str | os.PathLike)
        like = Path(self.source) if is_path and str(self.source).lower().endswith(".onnx") else None
        heads = self.heads
        operations = heads.changed(constants, clamps)
        content = onnx_copy(operations, self.start.sizes[0], heads.columns, like)
        options = TieOptions(dispatch_output=self.given.record.get("dispatch_output"))
        return Written(self._from_file(content, self.start, options), content)

    def _as_ours(self, network: Network) -> Written:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "hardened.npz")
            write_network(network, path, self.grid)
            (model,) = read_models(path, TieOptions())
            assert isinstance(model.network, Network)
            return Written(model.network, path.read_bytes())

    def written(
        self,
        network: Network,
        layers: list[Layer],
        constants: Changes,
        clamps: np.ndarray | None,
    ) -> Written:
        """`network` is the model with these new constants in its layers, and then these clamps."""
        if self.stored is not None:
            state = self._state_dict(layers, constants)
            earlier = self.given_clamps
            both = earlier if clamps is None else clamps
            if clamps is not None and earlier is not None:
                both = np.clip(earlier, *clamps)
            return self._as_state(state, both)
        if self.suffix == ".onnx":
            return self._as_onnx(constants, clamps)
        return self._as_ours(network) if self.suffix == ".npz" else Written(network)
