"""The grid and the network that a certificate is about: described, and read again that way."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from opfcert.certificates.record import Certificate
from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.formats.grids.cases import load_case
from opfcert.formats.networks import TieOptions, carries_scaling, read_models
from opfcert.formats.readings import readings
from opfcert.networks.network import CHOICES, Network
from opfcert.power.grid import Grid

_LAYOUT = (*CHOICES, "output_layout", "input_scaler", "output_scaler", "repair")


def describe_grid(grid: Grid, metrics: Iterable[str] = ()) -> dict[str, Any]:
    """The fingerprint leaves out what only the metrics outage and angle need."""
    more = (
        digest(grid.listing.line_rows, *grid.later_ratings.values())
        if "outage" in metrics
        else None
    )
    return {
        "outage_data": more,
        **({"angle_limits": digest(grid.angle_limits)} if "angle" in metrics else {}),
        "name": grid.name,
        "fingerprint": grid.fingerprint,
        "load_buses": grid.load_bus_numbers,
        "linear_costs": not grid.cost_problem and grid.curves is None,
        "costs": grid.curves and grid.curves.fingerprint,
        "slack": grid.slack_row,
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
        **({"output_layout": network.output_layout} if network.output_layout else {}),
        "sigmoid": network.ending is not None,
        "repair": network.repair,
        "dispatch_output": network.record.get("dispatch_output"),
        **{name: network.record.get(name) for name in ("activations", "weights", "layer_order")},
        "comparison": network.record.get("comparison"),
        **({"clamps": network.record["clamps"]} if "clamps" in network.record else {}),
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
    grid = grid.in_version(certificate.conventions)
    grid = grid.with_loads_at(certificate.domain.get("added_buses", ()))
    if linear and grid.curves:
        grid = replace(grid, curves=None)
    slack = certificate.grid.get("slack")
    return (
        grid.with_slack(slack) if not grid.slack_stated and slack in grid.listing.gen_rows else grid
    )


def _options_for(certificate: Certificate, source: Any, given: TieOptions) -> TieOptions:
    """Those of the certificate, unless the network's own file or an option says otherwise."""
    stated = {name: value for name, value in certificate.network.items() if value != "stored"}
    if carries_scaling(source):
        (model,) = read_models(source, TieOptions())
        assert isinstance(model.network, Network)
        open_names = [name for name in _LAYOUT if not getattr(model.network, name)]
        open_names += [] if "clamps" in model.network.record else ["clamps"]
        stated = {name: stated.get(name) for name in (*open_names, *model.network.unstated)}
    stated |= {name: value for name, value in vars(given).items() if value is not None}
    if stated.get("inputs", "unit") != "unit" and not given.unit_range:
        stated["unit_range"] = None
    return TieOptions.among(stated)


def certified_network(
    certificate: Certificate, source: Any, grid: Grid, options: TieOptions | None = None
) -> Network:
    """The reading of it that the certificate is about, or else the first."""
    models = read_models(source, _options_for(certificate, source, options or TieOptions()))
    networks = [model.network for model in models if isinstance(model.network, Network)]
    wanted = certificate.network["fingerprint"]
    if all(network.fingerprint != wanted for network in networks):
        with suppress(InputError):  # examples may have chosen what no option has stated
            networks += [reading.network for reading in readings(models, grid)]
    return next((network for network in networks if network.fingerprint == wanted), networks[0])
