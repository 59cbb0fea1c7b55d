"""Loads that rise and fall together, each with a little noise of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def noise_text(low: float, high: float, share: float) -> str:
    return (
        f"all loads together between {100 * low:g} % and {100 * high:g} % of their values in the "
        f"case, and each within {100 * share:g} % of that"
    )


@dataclass(frozen=True, eq=False)
class Noise:
    """Each load is base × a × e, with one a in [low, high] for all, and its own e in 1 ± share.

    A load whose base is 0 is not bound by it.
    """

    base: np.ndarray
    low: float
    high: float
    share: float

    @cached_property
    def bound(self) -> np.ndarray:
        return self.base != 0

    @property
    def ends(self) -> np.ndarray:
        """The least and the most of each load."""
        factors = [self.low * (1 - self.share), self.high * (1 + self.share)]
        return np.sort(np.outer(factors, self.base), axis=0)

    def span(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of slopes·p_d. At a fixed a, both are proportional to a."""
        middle = slopes @ self.base
        reach = self.share * (np.abs(slopes) @ np.abs(self.base))
        least, most = middle - reach, middle + reach
        return np.minimum(self.low * least, self.high * least), np.maximum(
            self.low * most, self.high * most
        )

    def common_factor(self, load_mw: np.ndarray) -> np.ndarray:
        """An a that gives these loads if any does, along a last axis of length 1."""
        ratios = load_mw[..., self.bound] / self.base[self.bound]
        least = np.clip(ratios.max(axis=-1, keepdims=True) / (1 + self.share), self.low, self.high)
        most = np.clip(ratios.min(axis=-1, keepdims=True) / (1 - self.share), self.low, self.high)
        return (least + most) / 2

    def at(self, common: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """The nearest loads with this a."""
        middle = np.clip(common, self.low, self.high) * self.base
        reach = np.where(self.bound, self.share * np.abs(middle), np.inf)
        return np.clip(load_mw, middle - reach, middle + reach)

    def stepped(self, load_mw: np.ndarray, heading: np.ndarray, size: float) -> np.ndarray:
        """The loads after a and each e have moved uphill, by this share of their ranges."""
        common = np.maximum(self.common_factor(load_mw), 1e-9)
        own = load_mw / common + 2 * size * self.share * np.abs(self.base) * np.sign(heading)
        way = np.sign((heading * own)[..., self.bound].sum(axis=-1, keepdims=True))
        common = np.clip(common + size * (self.high - self.low) * way, self.low, self.high)
        return self.at(common, own * common)
