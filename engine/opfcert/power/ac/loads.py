"""The reactive loads: which follow their active ones, and over what range the others vary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from opfcert.power.domain import Domain
from opfcert.power.grid import Grid


def usual_mvar(grid: Grid, load_mw: np.ndarray) -> np.ndarray:
    """The reactive loads at the case's power factors. One with no active part follows the rest."""
    loaded = grid.load_mw != 0
    sizes = np.abs(grid.load_mw)
    shares = load_mw / np.where(loaded, grid.load_mw, 1.0)
    mean_share = shares @ sizes / sizes.sum()
    return grid.load_mvar * np.where(loaded, shares, mean_share[..., None])


@dataclass(frozen=True, eq=False)
class Loads:
    """A proof's **variables** are the active loads, and then the reactive ones that are free."""

    grid: Grid
    independent: bool  # whether all are free; else only those that have no active part to follow

    @cached_property
    def free(self) -> np.ndarray:
        return (self.grid.load_mvar != 0) & ((self.grid.load_mw == 0) | self.independent)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map from the variables to all active loads and then all reactive ones."""
        mw = self.grid.load_mw
        mvar = self.grid.load_mvar
        eye = sparse.eye_array(self.grid.n_load)
        follows = sparse.diags_array(np.where(self.free, 0.0, mvar) / np.where(mw != 0, mw, 1.0))
        own = eye.tocsc()[:, np.flatnonzero(self.free)]
        return sparse.block_array([[eye, None], [follows, own]], format="csr")

    def split(self, variables: np.ndarray) -> list[np.ndarray]:
        """The active loads in MW, and the reactive loads in Mvar."""
        return np.split(variables @ self.matrix.T, 2, axis=-1)

    def joined(self, load_mw: np.ndarray, load_mvar: np.ndarray | None = None) -> np.ndarray:
        """Without `load_mvar`, the reactive loads are as `usual_mvar` says."""
        load_mvar = usual_mvar(self.grid, load_mw) if load_mvar is None else load_mvar
        return np.concatenate([load_mw, load_mvar[..., self.free]], axis=-1)

    def completed(self, loads: np.ndarray) -> np.ndarray:
        """The variables, from rows that have either those or only the active loads."""
        return self.joined(loads) if loads.shape[-1] == self.grid.n_load else loads

    def domain(self, active: Domain) -> Domain:
        """A free load has the range of its active part, in shares of the case's value. If it has no
        such part, it runs from the lowest share of any load to the highest."""
        mw = self.grid.load_mw
        mvar = self.grid.load_mvar[self.free]
        loaded = self.grid.load_mw != 0
        shares = np.array([active.lower, active.upper]) / np.where(loaded, mw, 1.0)
        shares = np.where(loaded, shares, [[shares[:, loaded].min()], [shares[:, loaded].max()]])
        lower, upper = np.sort(shares[:, self.free] * mvar, axis=0)
        lower, upper = np.append(active.lower, lower), np.append(active.upper, upper)
        matrix = np.pad(active.matrix, ((0, 0), (0, len(mvar))))
        domain = replace(active, lower=lower, upper=upper, matrix=matrix, noise=None)
        noise = active.noise
        if noise is None:
            return domain
        base = np.append(noise.base, mvar * (noise.bound | ~loaded)[self.free])
        return domain.with_noise(replace(noise, base=base))
