"""What the DC and the AC model mean for a network's inputs and outputs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Physics:
    """Other modules use it as the key to what they do for each model."""

    inputs_per_load: tuple[int, ...]  # the second one is the reactive load
    conventions: tuple[str, ...]  # under which a case can be read
    has_voltages: bool
    has_losses: bool  # then the power flow sets the slack, and not (12)


DC = Physics((1,), ("paper", "as written"), has_voltages=False, has_losses=False)
AC = Physics((1, 2), ("as written",), has_voltages=True, has_losses=True)
PHYSICS = {"dc": DC, "dc-powermodels": DC, "ac": AC}
