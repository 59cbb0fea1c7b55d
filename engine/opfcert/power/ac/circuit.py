"""What a case says beyond the DC model."""

from dataclasses import dataclass

import numpy as np

# Certificates store a digest of these arrays, in this order. So the list must never change.
FINGERPRINTED = (
    "resistance",
    "reactance",
    "charging",
    "tap",
    "angle_min",
    "angle_max",
    "shunt_mvar",
    "demand_mvar",
    "voltage_min",
    "voltage_max",
    "gen_voltage",
    "reactive_min",
    "reactive_max",
)


@dataclass(frozen=True, eq=False)
class Circuit:
    """The AC data of the lines, buses and generators, in the order of a `Grid`.

    A line is an ideal transformer at its start, and then a π.
    """

    resistance: np.ndarray  # of each line, in p.u.
    reactance: np.ndarray
    charging: np.ndarray  # in p.u., half at each end of the impedance
    tap: np.ndarray  # its phase shift is the grid's
    shunt_mvar: np.ndarray  # what each bus makes at 1 p.u.
    demand_mvar: np.ndarray  # of each bus, in the case
    voltage_min: np.ndarray  # of each bus, in p.u.
    voltage_max: np.ndarray
    gen_voltage: np.ndarray  # VG, in p.u.; 0 if the case has none
    reactive_min: np.ndarray  # of each generator, in Mvar; it may be infinite
    reactive_max: np.ndarray
    pq_generators: tuple[int, ...] = ()  # those at a bus of type 1, where the case holds no voltage
    # If the lines' limits are currents: each one in MVA at 1 p.u., at the starts and then the ends.
    current_limit: np.ndarray | None = None
    # If some line has a conductance to earth, or unequal ends: the complex admittance in p.u. that
    # it has besides its charging, at the starts and then the ends of the impedances.
    to_earth: np.ndarray | None = None

    def fingerprinted(self, angle_limits: np.ndarray) -> list[np.ndarray]:
        """Its part of the fingerprint of a grid with these limits."""
        arrays = vars(self) | {"angle_min": angle_limits[0], "angle_max": angle_limits[1]}
        currents = [] if self.current_limit is None else [self.current_limit]
        earthed = [] if self.to_earth is None else [self.to_earth.real, self.to_earth.imag]
        return [arrays[name] for name in FINGERPRINTED] + currents + earthed
