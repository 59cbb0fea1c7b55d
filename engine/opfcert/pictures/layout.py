"""Where to draw the buses of a grid, whose file gives no places."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from opfcert.power.grid import Grid


def _links(grid: Grid) -> sparse.csr_array:
    return sparse.csr_array(abs(grid.matrices.incidence.T @ grid.matrices.incidence) > 0)


def nearest_buses(grid: Grid, centre: list[int], count: int) -> np.ndarray:
    """The buses with the fewest lines between them and the centre, the nearest first."""
    hops = shortest_path(_links(grid), unweighted=True, indices=centre).min(axis=0)
    return np.argsort(hops, kind="stable")[:count]


def layout(grid: Grid, buses: np.ndarray) -> np.ndarray:
    """A place for each of these connected buses, and NaN for the others.

    Their distances follow the number of lines between them (stress majorisation).
    """
    everywhere = np.full((grid.n_bus, 2), np.nan)
    hops = shortest_path(_links(grid)[buses][:, buses], unweighted=True)
    weight = 1 / np.where(hops > 0, hops, np.inf) ** 2
    centred = hops**2 - (hops**2).mean(axis=0)
    places = np.linalg.eigh(centred - centred.mean(axis=1, keepdims=True))[1][:, :2] * hops.max()
    places += np.random.default_rng(0).normal(scale=0.01, size=places.shape)
    for _ in range(300 if len(buses) > 1 else 0):
        apart = places[:, None] - places
        unit = apart / np.maximum(np.linalg.norm(apart, axis=2, keepdims=True), 1e-9)
        places = (weight[..., None] * (places + hops[..., None] * unit)).sum(axis=1)
        places /= weight.sum(axis=1, keepdims=True)
    everywhere[buses] = places
    return everywhere
