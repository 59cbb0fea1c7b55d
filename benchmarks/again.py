"""Prove a published guarantee again, on one thread and with its work counted."""

from pathlib import Path

import opfcert
from opfcert.certificates.making import certify_network
from opfcert.search.engine import Engine
from opfcert.tuning import DEFAULTS, Thresholds
from opfcert.verify.guarantee import agree
from opfcert.verify.settings import Settings

PUBLISHED = Path(__file__).parents[1] / "results" / "paper"


def proven_again(
    name: str, metrics: tuple[str, ...], most: float, thresholds: Thresholds = DEFAULTS
) -> opfcert.Certificate:
    """Within `most` times the published work."""
    grid = opfcert.load_case(name.split("-")[0])
    network = opfcert.load_network(PUBLISHED / "networks" / f"{name}.npz")
    old = opfcert.load_certificate(PUBLISHED / "certificates" / f"{name}-proven.json")
    limits = {metric: 5 + most * old[metric].work for metric in metrics}
    settings = Settings(metrics=metrics, work_limits=limits)
    engine = Engine(thresholds=thresholds)
    new = certify_network(grid, network, opfcert.Domain.scaled(grid), settings, engine)
    for metric in metrics:
        lower = max(old[metric].lower, new[metric].lower)
        upper = min(old[metric].upper, new[metric].upper)
        if lower > upper and not agree(lower, upper):
            raise SystemExit(f"{name} contradicts its published {metric}: {lower} > {upper}")
    return new
