"""All that training must keep of a model: its dispatch, and any further results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.networks import TieOptions, read_models
from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.rebuilding import Changes, joined_results, outputs_of, with_model_of
from opfcert.formats.networks.values import Values
from opfcert.networks import float32
from opfcert.networks.network import Network


def cannot_keep(what: str, reason: str) -> InputError:
    return InputError(
        f"hardening has to keep all of {what}, and cannot read them ({reason}); "
        "--out FILE.npz keeps only what it reads"
    )


def _side_by_side(dispatch: Values, further: list[Values]) -> float32.Computation:
    steps = [values.step for values in (dispatch, *further)]
    return float32.Computation.ending_in(float32.Step(float32.joined, steps))


@dataclass(frozen=True, eq=False)
class Heads:
    """The last of the `operations` joins the dispatch and then each further result.

    `columns` has each result's name and its places among those, in the order of the model.
    """

    start: Network  # the dispatch alone, with its tie to the grid
    operations: float32.Computation
    columns: Mapping[str, np.ndarray]

    @classmethod
    def alone(cls, start: Network) -> "Heads":
        dispatch = outputs_of(start, Values.inputs(start.sizes[0]))
        return cls(start, _side_by_side(dispatch, []), {"dispatch": np.arange(dispatch.width)})

    @classmethod
    def read(cls, source: Any, start: Network, clamps: np.ndarray | None) -> "Heads":
        """Read the model again, with all its results. `clamps` follow its dispatch."""
        names = start.record["results"]
        chosen = start.record["dispatch_output"].split(",")
        order = [*chosen, *(name for name in names if name not in chosen)]
        try:
            (model,) = read_models(source, TieOptions(dispatch_output=",".join(order)))
        except InputError as error:
            raise cannot_keep(f"the results {', '.join(names)}", str(error)) from error
        assert isinstance(model.network, Network) and model.network.operations is not None
        if model.network.unread:
            reason = next(iter(model.network.unread.values()))
            raise cannot_keep(f"the results {', '.join(names)}", reason)
        inputs = Values.inputs(start.sizes[0])
        results = joined_results(model.network.operations, inputs)
        dispatch = Values.joined(results[: len(chosen)])
        if clamps is not None:
            dispatch = dispatch.clamp(*clamps)
        stops = np.cumsum([values.width for values in results])
        columns = dict(zip(order, np.split(np.arange(stops[-1]), stops[:-1]), strict=True))
        operations = _side_by_side(dispatch, results[len(chosen) :])
        return cls(start, operations, {name: columns[name] for name in names})

    def _results(self, constants: Changes, clamps: np.ndarray | None) -> list[Values]:
        """The inputs, the dispatch and each further result."""
        inputs = Values.inputs(self.start.sizes[0])
        dispatch, *further = joined_results(self.operations, inputs, constants)
        return [inputs, dispatch if clamps is None else dispatch.clamp(*clamps), *further]

    def network(self, constants: Changes, clamps: np.ndarray | None = None) -> Network:
        """The dispatch of the model with these new constants, and then these clamps."""
        inputs, dispatch, *_ = self._results(constants, clamps)
        return with_model_of(self.start, network_from(dispatch, inputs, in_float32=True))

    def changed(self, constants: Changes, clamps: np.ndarray | None) -> float32.Computation:
        """The same for all results, as operations."""
        _, dispatch, *further = self._results(constants, clamps)
        return _side_by_side(dispatch, further)
