"""A domain in words: from its numbers alone, and whether given words are true of those numbers."""

import re

import numpy as np

from opfcert.power.domain import Domain, range_text
from opfcert.power.grid import Grid
from opfcert.power.noise import noise_text

_NUMBER = r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_RANGE = rf"each load between {_NUMBER} % and {_NUMBER} % of its value in the case"
_NOISE = noise_text(1, 1, 1).replace("100", _NUMBER)
_CAP = rf"at most {_NUMBER} MW in all"
# The phrases of `Domain` and `load_domain`. What a file held cannot be checked, only its role.
_PHRASES = re.compile(
    rf"(?:{_RANGE}|the limits in .+?(?:; else {_RANGE})?|(?P<any>a polytope of loads)"
    r"|(?P<past>around the \d+ loads in .+? of held-out rows\)))?"
    rf"(?:(?:^|; )(?P<rows>the inequalities in .+?))?(?:; {_CAP})?",
    re.DOTALL,  # a file's name may hold a newline
)
_REDUCED = re.compile(rf", reduced by δ = {_NUMBER}$")
LONGEST = 2_000  # of a description; the patterns would take very long on a far longer one
DIGITS = 1e-5  # the phrases print six


def _on_the_case(domain: Domain, grid: Grid) -> bool:
    noise = domain.noise
    return noise is not None and np.array_equal(noise.base, grid.load_mw * noise.bound)


def _has_noise(domain: Domain, grid: Grid, phrase: re.Match[str], delta: float) -> bool:
    noise = domain.noise
    if noise is None or not _on_the_case(domain, grid):
        return False
    stated = np.array(phrase.groups(), float) / 100 + [delta, -delta, 0]
    close = np.allclose(stated, [noise.low, noise.high, noise.share], rtol=DIGITS, atol=1e-9)
    return close and (phrase.start() > 0 or bool((noise.bound | (domain.width == 0)).all()))


def in_numbers(domain: Domain, grid: Grid) -> str:
    base = np.where(grid.load_mw != 0, grid.load_mw, np.nan)
    noise = domain.noise
    kept = (grid.load_mw != 0) | (domain.lower != 0) | (domain.upper != 0)
    shares = np.sort([domain.lower / base, domain.upper / base], axis=0)[:, kept]
    if noise is not None and _on_the_case(domain, grid):
        text = noise_text(noise.low, noise.high, noise.share)
        own = (kept & ~noise.bound).sum()
        text += f", but for {own} with own limits" if own else ""
    elif noise is not None:
        text = "noise around other loads than those of the case"
    elif np.ptp(shares, axis=1).max() < 1e-9:
        text = range_text(*shares[:, 0])
    else:
        text = f"limits by bus, {domain.lower.sum():g} to {domain.upper.sum():g} MW in all"
    return text + (f", and {len(domain.limit)} further inequalities" if len(domain.limit) else "")


def is_described(domain: Domain, grid: Grid) -> bool:
    """Whether its description is one that opfcert would give to these numbers."""
    text = domain.description
    delta = 0.0
    if len(text) > LONGEST:
        return False
    while reduction := _REDUCED.search(text):
        text = text[: reduction.start()]
        delta = delta + float(reduction.group(1))
    noisy = re.search(_NOISE, text)
    if noisy:  # the rest must be as for a range
        text = text.replace(noisy.group(), range_text(1, 1), 1)
    if not (_has_noise(domain, grid, noisy, delta) if noisy else domain.noise is None):
        return False
    if not text or not (phrases := _PHRASES.fullmatch(text)):
        return False
    if phrases["any"]:
        return text == phrases["any"]
    (low, high, *_, cap) = phrases.groups()
    rows = len(domain.limit)
    if low is not None and not noisy:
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
    return bool(phrases["past"]) or (rows > (cap is not None)) == bool(phrases["rows"])
