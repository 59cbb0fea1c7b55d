"""From MATPOWER's matrices to a Grid for the AC power flow."""

from dataclasses import replace

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.grids import matrices as mp
from opfcert.power.ac.circuit import Circuit
from opfcert.power.grid import Grid

NOTES = (
    "AC power flow, with taps, phase shifts, line charging and shunts as written.",
    "Generators hold their bus's voltage, whatever reactive power that takes. Those at one bus "
    "share their reactive limits. The slack also covers the losses.",
    "A load is any bus with Pd ≠ 0 or Qd ≠ 0, and draws constant power.",
    "A rating of 0 or Inf is no limit.",
)


def _require(holds: np.ndarray, names: list[str], problem: str) -> None:
    failing = np.flatnonzero(~holds)
    if len(failing):
        k = failing[0]
        raise InputError(f"{names[k]} {problem}")


def _checked(matrices: mp.Matrices, grid: Grid) -> Circuit:
    bus = matrices.bus
    gen = matrices.gen
    branch = matrices.branch
    if bus.shape[1] <= mp.VMIN or not np.nan_to_num(bus[:, [mp.VMAX, mp.VMIN]]).any():
        raise InputError("it has no voltage limits; the AC model needs the columns VMAX and VMIN")
    buses = [f"bus {number}" for number in grid.bus_number]
    gens = [f"the generator in row {row}" for row in grid.listing.gen_rows]
    lines = [f"the branch in row {row}" for row in grid.listing.line_rows]
    low, high = bus[:, [mp.VMIN, mp.VMAX]].T
    least, most = gen[:, [mp.QMIN, mp.QMAX]].T
    _require((low >= 0) & (high > 0), buses, "has no voltage limits; give it VMIN and VMAX in p.u.")
    _require((low <= high) & (low < np.inf), buses, "has VMIN above VMAX")
    _require(np.isfinite(bus[:, [mp.QD, mp.BS]]).all(axis=1), buses, "needs numbers for QD and BS")
    _require(~np.isnan(least) & ~np.isnan(most), gens, "needs numbers for QMIN and QMAX")
    _require((least <= most) & (least < np.inf) & (most > -np.inf), gens, "has QMIN above QMAX")
    # MATPOWER takes such a row as a load, and holds it to one power factor.
    is_load = (gen[:, mp.PMIN] < 0) & (gen[:, mp.PMAX] == 0) & ((least == 0) != (most == 0))
    _require(~is_load, gens, "is a dispatchable load, whose power factor cannot be modelled")
    at_pq_bus = bus[grid.gen_bus, mp.BUS_TYPE] == mp.PQ
    r, x, charging, tap = branch[:, [mp.BR_R, mp.BR_X, mp.BR_B, mp.TAP]].T
    _require(np.isfinite(r), lines, "needs a number for its resistance")
    _require(np.isfinite(charging), lines, "needs numbers for its charging")
    _require(tap >= 0, lines, "has a negative tap")
    return Circuit(
        resistance=r,
        reactance=x,
        charging=charging,
        tap=np.where(tap == 0, 1.0, tap),
        shunt_mvar=bus[:, mp.BS],
        demand_mvar=bus[:, mp.QD],
        voltage_min=low,
        voltage_max=high,
        gen_voltage=np.nan_to_num(gen[:, mp.VG]),
        reactive_min=least,
        reactive_max=most,
        pq_generators=tuple(np.flatnonzero(at_pq_bus).tolist()),
    )


def with_circuit(grid: Grid, matrices: mp.Matrices) -> Grid:
    """The DC grid of these matrices, with all that the AC power flow needs too."""
    circuit = _checked(matrices, grid)
    grid = replace(grid, circuit=circuit)
    return grid.with_loads_at(grid.bus_number[circuit.demand_mvar != 0].tolist())
