"""The arrays of a PyTorch state dictionary, from a file or from memory. No stored code can run."""

import io
import pickle
import re
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.archives import read_arrays
from opfcert.formats.files import (
    MAX_PARTS,
    open_zip,
    read_bytes,
    reading,
    require_count,
    require_size,
)

SUFFIXES = (".pt", ".pth", ".ckpt", ".safetensors", ".npz")
_NEEDS_TORCH = (
    "reading it needs PyTorch 2.6 or newer: install opfcert with its extra [torch], "
    "or save the weights as .safetensors or .npz"
)
MAX_OBJECTS = 30  # kinds of them, each of which makes the file load again
_SAVE_WEIGHTS = "save only the weights, with torch.save(model.state_dict(), …)"


class State(NamedTuple):
    arrays: dict[str, np.ndarray]
    ordered: bool = True  # whether they come in the order in which the model defined them


def _is_tensor(value: Any) -> bool:
    return isinstance(value, np.ndarray) or hasattr(value, "detach")


def _require_float(name: str, kind: str) -> None:
    """An array that is no part of a layer is refused later, whatever its type."""
    of_a_layer = re.search(r"(^|\.)(weight|bias|running_)[^.]*$", name)
    if of_a_layer and kind not in ("float32", "float64", "F32", "F64"):
        raise InputError(f"{name!r} has the type {kind}; only float32 and float64 are supported")


def _counts(name: str) -> bool:
    return not name.endswith("num_batches_tracked")


def as_state(stored: Any) -> State:
    """A training checkpoint holds the state dictionary beside other things."""

    def is_state(value: Any) -> bool:
        return isinstance(value, Mapping) and bool(value) and all(map(_is_tensor, value.values()))

    if not is_state(stored):
        inner = [k for k, v in stored.items() if is_state(v)] if isinstance(stored, Mapping) else []
        if "state_dict" in inner and "pytorch-lightning_version" in stored:
            inner = ["state_dict"]
        if len(inner) != 1:
            found = (
                f"the state dictionaries {', '.join(map(repr, inner))}" if inner else "no weights"
            )
            raise InputError(f"it holds {found}; {_SAVE_WEIGHTS}")
        stored = stored[inner[0]]
    require_count(len(stored), MAX_PARTS, "it", "arrays")
    tensors = {str(name): tensor for name, tensor in stored.items() if _counts(str(name))}
    require_size(sum(8 * np.prod(t.shape, dtype=float) for t in tensors.values()), "the model")
    for name, tensor in tensors.items():
        _require_float(name, str(tensor.dtype).removeprefix("torch."))
    return State(
        {
            name: np.array(
                t if isinstance(t, np.ndarray) else t.detach().cpu().double().numpy(), float
            )
            for name, t in tensors.items()
        }
    )


class _Unread:
    """Stands in for a class or a function that a checkpoint names, so that none is ever called."""

    def __init__(self, *_: Any):
        pass

    def __setstate__(self, _: Any) -> None:
        pass


class _UnreadDictionary:
    """The same for a class whose items are set one by one."""

    def __new__(cls, *_: Any) -> Any:
        return OrderedDict()


def _without_objects(torch: Any, data: bytes) -> State:
    """PyTorch names each object that it will not load. The weights must need none of them."""
    unread: dict[str, type] = {}
    while True:
        try:
            # PyTorch keeps them by class, so each name gets a class of its own.
            each = [
                (type("Unread", (kind,), {}), name if "." in name else f"builtins.{name}")
                for name, kind in unread.items()
            ]
            with torch.serialization.safe_globals(each):
                return as_state(torch.load(io.BytesIO(data), map_location="cpu", weights_only=True))
        except (pickle.UnpicklingError, InputError) as error:
            named = re.search(r"GLOBAL ([\w.]+)", str(error))
            if named and named.group(1) not in unread and len(unread) < MAX_OBJECTS:
                name = named.group(1)
                unread[name] = _UnreadDictionary if name.lower().endswith("dict") else _Unread
            elif unread and (
                named or "no weights" in str(error) or not isinstance(error, InputError)
            ):
                raise InputError(
                    f"it holds the object {next(iter(unread))}, and code in a file is never run; "
                    f"{_SAVE_WEIGHTS}"
                ) from error
            else:
                raise


def _read_torch(path: Path) -> State:
    data = read_bytes(path)
    if data.startswith(b"PK"):
        with open_zip(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise InputError(
                    f"it is a TorchScript program, which is never run; {_SAVE_WEIGHTS}"
                )
    try:
        import torch
    except ImportError as error:
        raise InputError(_NEEDS_TORCH) from error
    # Before 2.6, a crafted file could run code in spite of weights_only.
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < (2, 6):
        raise InputError(_NEEDS_TORCH)
    return _without_objects(torch, data)


def _read_safetensors(path: Path) -> State:
    from safetensors import deserialize

    arrays = {}
    for name, tensor in deserialize(read_bytes(path)):
        if _counts(name):
            _require_float(name, tensor["dtype"])
            if kind := {"F32": "<f4", "F64": "<f8"}.get(tensor["dtype"]):
                arrays[name] = np.frombuffer(tensor["data"], kind).reshape(tensor["shape"])
            else:
                arrays[name] = np.zeros(())
    return as_state(arrays)._replace(ordered=False)


def read_state(path: Path) -> State:
    suffix = path.suffix.lower()
    with reading(path, "a state dictionary"):
        if suffix == ".safetensors":
            return _read_safetensors(path)
        return as_state(read_arrays(path)) if suffix == ".npz" else _read_torch(path)
