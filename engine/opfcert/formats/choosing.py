"""The one reading of a user's network: the only one left, or else a question to the user."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.formats.examples import read_examples
from opfcert.formats.fits import Fit, fit_of
from opfcert.formats.networks import Model, TieOptions, name_of, read_models
from opfcert.formats.readings import Reading, readings
from opfcert.networks.network import Network
from opfcert.networks.setpoints import bind_to
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

# Options that depend on each other. A message offers the choices of each group together.
GROUPS = (
    ("--weights", "--layer-order", "--dispatch-output"),
    ("CASE", "--slack", "--output-generators", "--voltage-outputs", "--output-layout"),
    ("--input-buses",),
    ("--inputs", "--unit-range"),
    ("--outputs",),
    ("--input-scaler",),
    ("--output-scaler",),
)


class Chosen(NamedTuple):
    grid: Grid
    network: Network
    fit: Fit | None = None  # if there were examples


def _fitting(
    models: Sequence[Model], grid: Grid, domain: Domain | None, path: Path
) -> dict[Reading, Fit]:
    """The readings that give the examples. If no usual slack does, any other may."""
    file = read_examples(path, grid)
    mismatches = []
    for any_slack in (False, True):
        fits = {
            found: fit_of(found.network, found.grid, file)
            for found in readings(models, grid, domain, any_slack)
        }
        if not all(fit.mismatch for fit in fits.values()):
            return {reading: fit for reading, fit in fits.items() if not fit.mismatch}
        mismatches += [fit.mismatch for fit in fits.values()]
    raise InputError(mismatches[0])


def _result(reading: Reading) -> str:
    """The same for two readings only if they predict the same at every load.

    It compares their weights, because samples could miss a difference.
    """
    predictor = bind_to(reading.network, reading.grid)
    parts: list[Any] = [predictor.grid.fingerprint]
    for each in filter(None, (predictor, predictor.imbalance)):
        parts += each.numbers
    return digest(*parts)


def _offers(found: Sequence[Reading], group: Sequence[str]) -> list[str]:
    """The texts to paste. An option is named only where it tells readings apart, or is needed."""
    texts = []
    for reading in found:
        alike = found
        words = []
        for option in group:
            text = reading.choices.get(option, "")
            if option in reading.to_state or {r.choices.get(option, "") for r in alike} != {text}:
                words.append(text)
            alike = [other for other in alike if other.choices.get(option, "") == text]
        texts.append(" ".join(filter(None, words)))
    return [text for text in dict.fromkeys(texts) if text]


def _question(name: str, reasons: Sequence[str], groups: Sequence[Sequence[str]]) -> InputError:
    offers = " ".join(f"[{' | '.join(texts)}]" for texts in groups if texts)
    sentences = [
        f"{name} can be read in more than one way",
        *dict.fromkeys(reasons),
        f"Add one choice from each pair of brackets: {offers}",
    ]
    return InputError(". ".join(sentences))


def _unread(models: Sequence[Model]) -> list[str]:
    """What we cannot read may be just what is meant, so then the user has to choose."""
    for choices, network in models:
        options = " ".join(f"{option} {value}" for option, value in choices.items())
        if isinstance(network, InputError):
            return [f"With {options} it would be refused ({network})"]
        if choices and network.unread:
            return [f"With {options} some outputs are not read"]
    return []


def the_reading(
    source: Any,
    grid: Grid,
    options: TieOptions,
    domain: Domain | None = None,
    examples: Path | None = None,
) -> Chosen:
    """Stops with each choice that is left, unless they all give the same results."""
    models = read_models(source, options)
    fits = {} if examples is None else _fitting(models, grid, domain, examples)
    found = list(fits) or readings(models, grid, domain)
    if fits:  # examples say what the numbers mean, but not which limits the grid has
        reasons = [reading.to_state["CASE"] for reading in found if "CASE" in reading.to_state]
    else:
        reasons = [reason for reading in found for reason in reading.to_state.values()]
        reasons += _unread(models)
    if not reasons and (len(found) == 1 or len({*map(_result, found)}) == 1):
        return Chosen(found[0].grid, found[0].network, fits.get(found[0]))
    if _unread(models):
        found = [replace(r, to_state=dict.fromkeys(GROUPS[0], "") | {**r.to_state}) for r in found]
    raise _question(name_of(source), reasons, [_offers(found, group) for group in GROUPS])


def the_model(source: Any, grid: Grid | None, options: TieOptions) -> Network:
    """The one network in a file. Its tie to a grid may stay open, but with `grid` one must fit."""
    models = read_models(source, options)
    networks = [model.network for model in models if isinstance(model.network, Network)]
    if networks[0].unstated & {"inputs", "outputs"} and not networks[0].record.get("csv_folder"):
        raise InputError(
            f"{name_of(source)} states no scaling; give --inputs and --outputs (unit, mw or pu)"
        )
    reasons = _unread(models)
    models = [model for model in models if isinstance(model.network, Network)]
    texts = [[f"{option} {value}" for option, value in model.choices.items()] for model in models]
    left = dict(zip(map(" ".join, texts), networks, strict=True))
    if grid is not None:
        fitting = {
            " ".join(filter(None, map(r.choices.get, GROUPS[0]))) for r in readings(models, grid)
        }
        left = {text: network for text, network in left.items() if text in fitting}
    if reasons or len({network.fingerprint for network in left.values()}) > 1:
        raise _question(name_of(source), reasons, [list(left)])
    return next(iter(left.values()))
