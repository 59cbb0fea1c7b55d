"""The arrays of a PyTorch state dictionary, from a file or from memory. No stored code can run."""

import io
import pickle
import re
from collections import OrderedDict, deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.extras import not_installed
from opfcert.formats.archives import read_arrays
from opfcert.formats.files import (
    MAX_PARTS,
    open_zip,
    read_bytes,
    reading,
    require_count,
    require_size,
)
from opfcert.formats.networks.choices import OpenChoice

SUFFIXES = (".pt", ".pth", ".ckpt", ".safetensors", ".npz")
_WITHOUT_TORCH = "or save the weights as .safetensors or .npz"
MAX_OBJECTS = 30  # kinds of them, each of which makes the file load again
_SAVE_WEIGHTS = "save only the weights, with torch.save(model.state_dict(), …)"


class State(NamedTuple):
    arrays: dict[str, np.ndarray]
    in_float32: bool = False  # whether any of them was stored so
    key: str | None = None  # where a checkpoint holds it
    stored: Mapping[str, Any] | None = None  # the same tensors as they are, with any counters


def _is_tensor(value: Any) -> bool:
    return isinstance(value, np.ndarray) or hasattr(value, "detach")


def _require_float(name: str, kind: str) -> None:
    """An array that is no part of a layer is refused later, whatever its type."""
    of_a_layer = re.search(r"(^|\.)(weight|bias|running_)[^.]*$", name)
    if of_a_layer and kind not in ("float32", "float64", "F32", "F64"):
        raise InputError(f"{name!r} has the type {kind}; only float32 and float64 are supported")


def _counts(name: str) -> bool:
    return not name.endswith("num_batches_tracked")


def _are_weights(value: Any) -> bool:
    """A state dictionary, or what may hold the model's weights in a form that we do not read."""
    if isinstance(value, Mapping):
        named = any(
            re.search(r"(^|\.)weight(_orig)?$", str(key)) and _is_tensor(value[key])
            for key in value
        )
        return named or "_modules" in value  # the second is a whole module, as pickle holds it
    if isinstance(value, list | tuple):  # as some libraries keep the averaged weights
        return all(map(_is_tensor, value)) and any(np.ndim(tensor) == 2 for tensor in value)
    return hasattr(value, "state_dict")


def _all_weights(stored: Any) -> dict[str, Any]:
    """Find each set of weights in a checkpoint, however deep it lies, with the keys that lead to
    it."""
    found = {}
    seen = set()
    waiting: deque[tuple[str, Any]] = deque([("", stored)])
    while waiting:
        path, value = waiting.popleft()
        value = value.state if isinstance(value, _Unread) else value
        if id(value) in seen:
            continue
        seen.add(id(value))
        if _are_weights(value):
            found[path] = value
        elif isinstance(value, Mapping | list | tuple):
            inner = value.items() if isinstance(value, Mapping) else enumerate(value)
            waiting += ((f"{path}/{key}"[-200:].lstrip("/"), part) for key, part in inner)
    return found


def as_state(stored: Any, key: str | None = None) -> State:
    """A training checkpoint holds state dictionaries beside other things. `key` chooses one."""
    found = _all_weights(stored)
    if not found and isinstance(stored, Mapping) and all(map(_is_tensor, stored.values())):
        found = {"": stored}  # its arrays are then refused by name
    if key is None and len(found) > 1:
        raise OpenChoice("weights", list(found))
    if key is not None and key not in found:
        there = ", ".join(repr(name) for name in found if name)[:200] or "no other"
        raise InputError(f"--weights names {key!r}, and it holds {there}")
    key = next(iter(found), "") if key is None else key
    stored = found.get(key)
    if not (isinstance(stored, Mapping) and stored and all(map(_is_tensor, stored.values()))):
        raise InputError(f"it holds no weights{f' under {key!r}' if key else ''}; {_SAVE_WEIGHTS}")
    require_count(len(stored), MAX_PARTS, "it", "arrays")
    tensors = {str(name): tensor for name, tensor in stored.items() if _counts(str(name))}
    require_size(sum(8 * np.prod(t.shape, dtype=float) for t in tensors.values()), "the model")
    for name, tensor in tensors.items():
        _require_float(name, str(tensor.dtype).removeprefix("torch."))
    arrays = {
        name: np.array(t if isinstance(t, np.ndarray) else t.detach().cpu().double().numpy(), float)
        for name, t in tensors.items()
    }
    in_float32 = any(str(tensor.dtype).endswith("float32") for tensor in tensors.values())
    return State(arrays, in_float32, key or None, stored)


class _Unread:
    """Stands in for a class or a function that a checkpoint names, so that none is ever called."""

    state: Any = None

    def __init__(self, *_: Any):
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _UnreadDictionary:
    """The same for a class whose items are set one by one."""

    def __new__(cls, *_: Any) -> Any:
        return OrderedDict()


def _without_objects(torch: Any, data: bytes, key: str | None) -> State:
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
                stored = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
            return as_state(stored, key)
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


def _read_torch(path: Path, key: str | None) -> State:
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
        raise InputError(f"{not_installed('torch')}, {_WITHOUT_TORCH}") from error
    # Before 2.6, a crafted file could run code in spite of weights_only.
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < (2, 6):
        raise InputError(f"reading it needs PyTorch 2.6 or newer; upgrade it, {_WITHOUT_TORCH}")
    return _without_objects(torch, data, key)


def _safetensors(path: Path) -> dict[str, np.ndarray]:
    from safetensors import deserialize

    arrays = {}
    for name, tensor in deserialize(read_bytes(path)):
        _require_float(name, tensor["dtype"])
        kind = {"F32": "<f4", "F64": "<f8", "I64": "<i8"}.get(tensor["dtype"])
        if kind:
            arrays[name] = np.frombuffer(tensor["data"], kind).reshape(tensor["shape"])
        else:
            arrays[name] = np.zeros(())
    return dict(sorted(arrays.items()))


def read_state(path: Path, key: str | None) -> State:
    suffix = path.suffix.lower()
    with reading(path, "a state dictionary"):
        if suffix == ".safetensors":
            return as_state(_safetensors(path), key)
        return as_state(read_arrays(path), key) if suffix == ".npz" else _read_torch(path, key)
