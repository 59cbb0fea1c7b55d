"""Follow a batch of samples through a model that works on tensors of any shape.

Each entry that depends on the load has an id. An operation that only moves entries is run on the
ids by its own framework, so slices, joins, masks and reshapes all need no code here.

What an operation gives that we do not read is **unread**, and so is all that is computed from it.
That does no harm as long as no set-point is.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import require_size
from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.refusals import nonlinear
from opfcert.formats.networks.values import Operand, Values
from opfcert.networks.network import Network


class Tensor(NamedTuple):
    ids: np.ndarray  # 0 for a constant entry, and below 0 for one that is unread
    numbers: np.ndarray  # of the constant entries
    owners: frozenset[Values] = frozenset()  # keeps alive what the ids stand for

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape


def _unread_among(operands: Sequence[Any]) -> int:
    """The id of the unread entry that has the earliest cause, or else 0."""
    unread = [o.ids[o.ids < 0] for o in operands if isinstance(o, Tensor)]
    return max((int(ids.max()) for ids in unread if ids.size), default=0)


def _mixed(name: str) -> InputError:
    return InputError(f"the model drops or mixes the samples of a batch, in or before {name}")


class Tracer:
    """An id is 1 + sample + batch × (the place of a value among all that were computed).

    An unread entry has -1 - the place of its cause.
    """

    def __init__(self, shape: Sequence[int]):
        self.batch = shape[0] if len(shape) > 1 else 1
        self._inputs = Values.inputs(math.prod(shape) // self.batch)
        self._starts = [0]
        self._causes: list[InputError] = []
        self._computed = list[weakref.ref[Values]]()
        self.start = self._tensor(self._inputs, shape, "model's input")

    def _tensor(self, values: Values, shape: Sequence[int], name: str) -> Tensor:
        require_size(8 * math.prod(shape), f"the result of a {name}")
        places = self._starts[-1] + np.arange(values.width)
        self._starts.append(self._starts[-1] + values.width)
        self._computed.append(weakref.ref(values))
        ids = (1 + np.arange(self.batch)[:, None] + self.batch * places).reshape(shape)
        return Tensor(ids, np.broadcast_to(0.0, ids.shape), frozenset([values]))

    def unread(self, shape: Sequence[int], operands: Sequence[Any], cause: InputError) -> Tensor:
        """The result of an operation that is refused for this cause, or for an earlier one."""
        require_size(8 * math.prod(shape), "the result of an operation")
        earlier = _unread_among(operands)
        if not earlier:
            self._causes.append(cause)
        return Tensor(np.full(shape, earlier or -len(self._causes)), np.zeros(()))

    def cause_among(self, operands: Sequence[Any]) -> InputError | None:
        """Why some entries of these are unread, if they are."""
        unread = _unread_among(operands)
        return self._causes[-1 - unread] if unread else None

    def _require_read(self, tensor: Tensor) -> None:
        cause = self.cause_among([tensor])
        if cause is not None:
            raise cause

    def _of_a_sample(self, array: np.ndarray, name: str) -> np.ndarray:
        if not array.size or array.size % self.batch:
            raise _mixed(name)
        rows = array.reshape(self.batch, -1)
        if np.isnan(rows).any():
            raise InputError("a constant of the model is NaN")
        if (rows != rows[0]).any():
            raise _mixed(name)
        return rows[0]

    def _values(self, tensor: Tensor, name: str) -> Values:
        """The values of one sample. All samples must be treated alike.

        An unread entry has a constant in its place.
        """
        places, samples = np.divmod(np.maximum(tensor.ids, 0) - 1, self.batch)
        places = self._of_a_sample(places, name)
        live = places >= 0
        if (samples.reshape(self.batch, -1)[:, live] != np.arange(self.batch)[:, None]).any():
            raise _mixed(name)
        numbers = self._of_a_sample(np.where(tensor.ids, 0.0, tensor.numbers), name)
        owner = np.searchsorted(self._starts, places, "right") - 1
        pieces = [] if live.all() else [Values({}, numbers[~live], self._inputs.account)]
        for k in np.unique(owner[live]):
            computed = self._computed[k]()
            assert computed is not None
            pieces.append(computed[places[owner == k] - self._starts[k]])
        return Values.joined(pieces)[np.argsort(np.argsort(owner, kind="stable"))]

    def each(self, name: str, function: Callable[..., Values], *operands: Any) -> Tensor:
        """An operation on single entries, with broadcasting. An operand may be None."""
        shapes = [o.shape if isinstance(o, Tensor) else np.shape(o) for o in operands]
        shape = np.broadcast_shapes(*shapes)
        if len(shape) > 1 and shape[0] != self.batch:
            raise InputError(
                f"{name} acts across the samples of a batch: its operands have "
                + " and ".join(f"shape {shape}" for shape in shapes)
            )
        if not math.prod(shape):  # as behind a mask that picks nothing
            return Tensor(np.zeros(shape, int), np.zeros(shape))
        self._inputs.account.spend(10 * len(operands) * math.prod(shape))

        def of_a_sample(operand: Any) -> Operand | None:
            if isinstance(operand, Tensor):
                ids, numbers = (np.broadcast_to(part, shape) for part in operand[:2])
                return self._values(Tensor(ids, numbers), name)
            if operand is None:
                return None
            return self._of_a_sample(np.broadcast_to(np.asarray(operand, float), shape), name)

        unread = np.zeros(shape, int)
        for operand in operands:
            if isinstance(operand, Tensor):
                unread = np.where(operand.ids < 0, operand.ids, unread)
        if unread.all():
            return Tensor(unread, np.zeros(()))
        found = self._tensor(function(*map(of_a_sample, operands)), shape, name)
        return found._replace(ids=np.where(unread, unread, found.ids))

    def rows(
        self, name: str, function: Callable[..., Values], data: Any, *constants: Any
    ) -> Tensor:
        """An operation along the last axis, which must hold all values of a sample."""
        if isinstance(data, Tensor) and any(isinstance(other, Tensor) for other in constants):
            raise nonlinear(f"joins two values that both depend on the load by {name}")
        if not isinstance(data, Tensor) or data.ids.size != self.batch * (*data.shape[-1:], 1)[0]:
            raise InputError(
                f"{name} is supported only with the data as its first operand, in one row for each "
                "sample; flatten it first. Graph neural networks and attention are not read"
            )
        self._require_read(data)
        found = function(self._values(data, name), *constants)
        return self._tensor(found, (*data.shape[:-1], found.width), name)

    def product(self, name: str, data: Any, matrix: Any) -> Tensor:
        vector = isinstance(matrix, np.ndarray) and matrix.ndim == 1
        found = self.rows(name, Values.__matmul__, data, matrix[:, None] if vector else matrix)
        return found._replace(ids=found.ids[..., 0], numbers=np.zeros(())) if vector else found

    def total(self, name: str, data: Tensor, axes: Any, keep: bool, mean: bool) -> Tensor:
        """The sum or the mean over some axes, or with none over all."""
        self._require_read(data)
        rank = len(data.shape)
        axes = {int(axis) % rank for axis in np.ravel([] if axes is None else axes)} or {
            *range(rank)
        }
        if rank > 1 and (0 in axes or data.shape[0] != self.batch):
            raise _mixed(name)
        kept = [1 if axis in axes else size for axis, size in enumerate(data.shape)]
        values = self._values(data, name)
        width = math.prod(kept) // self.batch
        if not width:
            raise _mixed(name)
        require_size(8 * values.width * width, f"the matrix of a {name}")
        into = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), data.shape)
        matrix = into.ravel()[: values.width, None] == np.arange(width)
        found = values @ (matrix / (values.width / width if mean else 1.0))
        shape = [size for axis, size in enumerate(kept) if keep or axis not in axes]
        return self._tensor(found, shape, name)

    def network(self, results: Sequence[Any], in_float32: bool) -> Network:
        """Its outputs are these tensors, one after the other."""
        if not all(isinstance(result, Tensor) for result in results):
            raise InputError("the model's output does not depend on its input")
        if not any((result.ids > 0).any() for result in results):
            for result in results:
                self._require_read(result)
        outputs = Values.joined([self._values(result, "its output") for result in results])
        ids = np.concatenate([result.ids.reshape(self.batch, -1).min(axis=0) for result in results])
        unread = {int(k): str(self._causes[-1 - ids[k]]) for k in np.flatnonzero(ids < 0)}
        return replace(network_from(outputs, self._inputs, in_float32), unread=unread)
