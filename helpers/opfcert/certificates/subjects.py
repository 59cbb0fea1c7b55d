"""The grid and the network that a certificate is about: described, and read again that way."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from opfcert.certificates.record import Certificate
from opfcert.digest import digest
from opfcert.formats.grids.cases import load_case
from opfcert.formats.networks import TieOptions, carries_scaling, read_network
from opfcert.networks.network import CHOICES, Network
from opfcert.power.grid import Grid

_LAYOUT = (*CHOICES, "input_scaler", "output_scaler", "repair")


def describe_grid(grid: Grid, metrics: Iterable[str] = ()) -> dict[str, Any]:
    """The fingerprint leaves out what only the metric outage needs."""
    more = digest(grid.line_rows, *grid.later_ratings.values()) if "outage" in metrics else None
    return {
        "outage_data": more,
        "name": grid.name,
        "fingerprint": grid.fingerprint,
        "load_buses": grid.load_bus_numbers,
        "linear_costs": not grid.cost_problem and grid.curves is None,
        "costs": grid.curves and grid.curves.fingerprint,
        "slack": grid.gen_rows[grid.slack],
        "model": grid.model,
    }


def describe_network(network: Network) -> dict[str, Any]:
    sides = {"inputs": network.inputs, "outputs": network.outputs}
    choices = {name: getattr(network, name) for name in CHOICES}
    scalers = {name: getattr(network, name) for name in ("input_scaler", "output_scaler")}
    return {
        "fingerprint": network.fingerprint,
        "sizes": network.sizes,
        **{side: scale if isinstance(scale, str) else "stored" for side, scale in sides.items()},
        "unit_range": list(network.unit_range),
        **{name: list(c) if isinstance(c, tuple) else c for name, c in choices.items()},
        **{
            name: scale and {"offset": scale.offset.tolist(), "factor": scale.factor.tolist()}
            for name, scale in scalers.items()
        },
        "sigmoid": network.ending is not None,
        "repair": network.repair,
        "dispatch_output": network.record.get("dispatch_output"),
        "activations": network.record.get("activations"),
        "comparison": network.record.get("comparison"),
    }


def certified_grid(certificate: Certificate, case: Any, **options: Any) -> Grid:
    """Read it as the certificate says, unless an option of `load_case` says otherwise."""
    linear = bool(certificate.grid["linear_costs"])
    stated: dict[str, Any] = {
        "paper_conventions": certificate.conventions == "paper",
        "linear_costs": linear,
    }
    stated["model"] = certificate.model
    options = stated | {name: value for name, value in options.items() if value}
    grid = case if isinstance(case, Grid) else load_case(case, **options)
    grid = grid.with_loads_at(certificate.domain.get("added_buses", ()))
    if linear and grid.curves:
        grid = replace(grid, curves=None)
    slack = certificate.grid.get("slack")
    return grid.with_slack(slack) if not grid.slack_stated and slack in grid.gen_rows else grid


def certified_network(
    certificate: Certificate, source: Any, options: TieOptions | None = None
) -> Network:
    """Read it as the certificate says, unless its own file or an option says otherwise."""
    stated, options = certificate.network, options or TieOptions()
    if carries_scaling(source):
        network = read_network(source, None, options)
        missing = {name: stated.get(name) for name in _LAYOUT if not getattr(network, name)}
        return TieOptions.among(missing).with_layout(network)
    values = {name: value for name, value in stated.items() if value != "stored"}
    given = {name: value for name, value in vars(options).items() if value}
    if (values | given).get("inputs") != "unit":
        del values["unit_range"]
    return read_network(source, None, TieOptions.among(values | given))
