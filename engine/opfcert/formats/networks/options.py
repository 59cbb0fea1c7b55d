"""What a user states of a network and its tie to the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.clamps import described_clamps, read_clamps
from opfcert.formats.networks.rebuilding import with_clamps
from opfcert.formats.scalers import read_scaler
from opfcert.networks.network import CHOICES, Choice, Network

SCALING_OPTIONS = ("inputs", "outputs", "unit_range")

Activations = str | Sequence[str] | None


@dataclass(frozen=True)
class TieOptions:
    """The keywords of `load_network`, which explains them. None means that it is not stated."""

    inputs: str | None = None
    outputs: str | None = None
    unit_range: tuple[float, float] | None = None
    output_generators: Choice | None = None
    input_buses: Choice | None = None
    input_scaler: Any = None
    output_scaler: Any = None
    activations: Activations = None
    dispatch_output: str | None = None
    repair: str | None = None
    voltage_outputs: Choice | None = None
    weights: str | None = None
    layer_order: str | Sequence[str] | None = None
    clamps: Any = None
    output_layout: str | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "TieOptions":
        """Pick them by name: from a command line, a function's arguments or a certificate."""
        return cls(**{field.name: values.get(field.name) for field in fields(cls)})

    def with_scaling(self, network: Network) -> Network:
        """Give the stated scaling to a network whose file holds none.

        What is still not stated stays open.
        """
        stated = {name: getattr(self, name) for name in SCALING_OPTIONS if getattr(self, name)}
        if self.unit_range:
            if self.inputs not in (None, "unit"):
                raise InputError("--unit-range only applies to --inputs unit")
            stated |= {"inputs": "unit", "unit_range": tuple(self.unit_range)}
        unstated = network.unstated - set(stated)
        if self.inputs not in (None, "unit"):
            unstated -= {"unit_range"}
        return replace(network, **stated, unstated=unstated)

    def with_layout(self, network: Network) -> Network:
        """With the stated generators, buses, scalers and repair for its own, and any clamps."""
        if self.clamps is not None:
            limits = read_clamps(self.clamps, network.n_outputs)
            record = {**network.record, "clamps": described_clamps(limits)}
            network = replace(with_clamps(network, limits), record=record)
        choices = {name: getattr(self, name) for name in (*CHOICES, "output_layout", "repair")}
        changes: dict[str, Any] = {name: c for name, c in choices.items() if c is not None}
        record = dict(network.record)
        for side, size in (("input", network.sizes[0]), ("output", network.n_outputs)):
            scaler = getattr(self, f"{side}_scaler")
            if scaler is not None:
                found = read_scaler(scaler, size, side)
                changes[f"{side}_scaler"], record[f"{side}_factors_stated"] = found
        return replace(network, record=record, **changes) if changes else network
