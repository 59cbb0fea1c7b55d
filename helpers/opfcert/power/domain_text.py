"""A domain in words: from its numbers alone, and whether given words are true of those numbers."""

import re

import numpy as np

from opfcert.power.domain import Domain, range_text
from opfcert.power.grid import Grid

_NUMBER = r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_RANGE = rf"each load between {_NUMBER} % and {_NUMBER} % of its value in the case"
_CAP = rf"at most {_NUMBER} MW in all"
# The phrases of `Domain` and `load_domain`. What a file held cannot be checked, only its role.
_PHRASES = re.compile(
    rf"(?:{_RANGE}|the limits in .+?(?:; else {_RANGE})?|(?P<any>a polytope of loads))?"
    rf"(?:(?:^|; )(?P<rows>the inequalities in .+?))?(?:; {_CAP})?"
)
_REDUCED = re.compile(rf", reduced by δ = {_NUMBER}$")
LONGEST = 2_000  # of a description; the patterns would take very long on a far longer one
DIGITS = 1e-5  # the phrases print six


def in_numbers(domain: Domain, grid: Grid) -> str:
    shares = np.sort([domain.lower / grid.load_mw, domain.upper / grid.load_mw], axis=0)
    if np.ptp(shares, axis=1).max() < 1e-9:
        text = range_text(*shares[:, 0])
    else:
        text = f"limits by bus, {domain.lower.sum():g} to {domain.upper.sum():g} MW in all"
    return text + (f", and {len(domain.limit)} further inequalities" if len(domain.limit) else "")


def is_described(domain: Domain, grid: Grid) -> bool:
    """Whether its description is one that opfcert would give to these numbers."""
    text, delta = domain.description, 0.0
    if len(text) > LONGEST:
        return False
    while reduction := _REDUCED.search(text):
        text, delta = text[: reduction.start()], delta + float(reduction.group(1))
    if not text or not (phrases := _PHRASES.fullmatch(text)):
        return False
    if phrases["any"]:
        return text == phrases["any"]
    (low, high, *_, cap), rows = phrases.groups(), len(domain.limit)
    if low is not None:
        shares = [float(low) / 100 + delta, float(high) / 100 - delta]
        box = np.sort(np.outer(shares, grid.load_mw), axis=0)
        noise = DIGITS * np.abs(shares).max() * np.abs(grid.load_mw) + 1e-7
        if (np.abs(box - [domain.lower, domain.upper]) > noise).any():
            return False
    if cap is not None:
        if not rows or (domain.matrix[-1] != 1).any():
            return False
        if not np.isclose(domain.limit[-1], float(cap), rtol=DIGITS, atol=0):
            return False
    return (rows > (cap is not None)) == bool(phrases["rows"])
