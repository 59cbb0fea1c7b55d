"""What a user states of a network's tie to the grid. `networks/tie.py` works out the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.scalers import read_scaler
from opfcert.networks.network import CHOICES, Choice, Network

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

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "TieOptions":
        """Pick them by name: from a command line, a function's arguments or a certificate."""
        return cls(**{field.name: values.get(field.name) for field in fields(cls)})

    @property
    def states_scaling(self) -> bool:
        return bool(self.inputs or self.outputs or self.unit_range)

    @property
    def _assumed(self) -> list[str]:
        return [side for side in ("inputs", "outputs") if not getattr(self, side)]

    def require_scaling(self, name: object, may_assume: bool) -> None:
        if self.unit_range and self.inputs not in (None, "unit"):
            raise InputError("--unit-range only applies to --inputs unit")
        if self._assumed and not may_assume:
            raise InputError(
                f"{name} states no scaling; give --inputs and --outputs (unit, mw or pu)"
            )
        for side in self._assumed:
            if getattr(self, f"{side[:-1]}_scaler") is not None:
                raise InputError(f"say with --{side} in which unit the {side[:-1]} scaler is")

    def with_scaling(self, network: Network) -> Network:
        """For a network whose file holds none."""
        inputs, outputs = self.inputs or "unit", self.outputs or "unit"
        low, high = self.unit_range or network.unit_range
        record = {**network.record, "assumed": self._assumed}
        return replace(
            network, inputs=inputs, outputs=outputs, unit_range=(low, high), record=record
        )

    def with_layout(self, network: Network) -> Network:
        """With the stated generators, buses, scalers and repair in place of its own."""
        choices = {name: getattr(self, name) for name in (*CHOICES, "repair")}
        changes: dict[str, Any] = {name: c for name, c in choices.items() if c is not None}
        record = dict(network.record)
        for side, size in (("input", network.sizes[0]), ("output", network.n_outputs)):
            if (scaler := getattr(self, f"{side}_scaler")) is not None:
                found = read_scaler(scaler, size, side)
                changes[f"{side}_scaler"], record[f"{side}_factors_stated"] = found
        return replace(network, record=record, **changes) if changes else network
