"""An ellipsoid around all values that some affine forms can take together."""

from dataclasses import dataclass

import numpy as np

from opfcert.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Hull:
    """The forms' values are centre + shape·w + e, for some w no longer than 1 and |e| ≤ slack."""

    centre: np.ndarray
    shape: np.ndarray
    slack: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        """How far each form can lie from its centre."""
        return np.linalg.norm(self.shape, axis=1) + self.slack

    def bound(self, weights: np.ndarray) -> np.ndarray:
        """A proven bound on weights·(the forms), for each row at once."""
        share = ROUNDING + np.finfo(float).eps * sum(self.shape.shape)
        errors = self.slack + share * (np.abs(self.centre) + self.reach)
        bounds = weights @ self.centre + np.linalg.norm(weights @ self.shape, axis=1)
        return np.nan_to_num(bounds + np.abs(weights) @ errors, nan=np.inf, posinf=np.inf)
