"""Hold what we have read from a file to the outputs of the format's own evaluator."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import Network
from opfcert.networks.tie import tie_of
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

LOADS = 8
SIZES = (-1.0, 0.1, 1.0, 10.0, 100.0, 1000.0)  # of further inputs, which reach every kind of kink
ROUNDING = 2e-5  # some hundred times that of float32


class Evaluator(NamedTuple):
    name: str
    run: Callable[[np.ndarray], np.ndarray]  # a row of outputs for each row of inputs


class Model(NamedTuple):
    network: Network
    evaluator: Evaluator | None = None


def _inputs(network: Network, grid: Grid | None) -> np.ndarray:
    rng, sizes = np.random.default_rng(0), np.repeat(SIZES, 2)[:, None]
    inputs = [sizes * rng.random((len(sizes), network.sizes[0]))]
    if grid is not None:
        inputs.append(tie_of(network, grid).inputs.at(Domain.scaled(grid).sample(LOADS, rng)))
    return np.vstack(inputs).astype(np.float32).astype(float)


def _typical_terms(network: Network, x: np.ndarray) -> np.ndarray:
    """The size of the terms that each output sums up, whose rounding errors add like squares."""
    squares = np.zeros_like(x)
    values = [x, *(np.maximum(z, 0) for z in network.pre_activations(x)[:-1])]
    for value, weight, bias in zip(values, network.weights, network.biases, strict=True):
        squares = (squares + value**2) @ weight**2 + bias**2
    if (tail := network.ending) is None:
        return np.sqrt(squares)
    sizes = np.where(tail.curved, 1 + np.sqrt(squares) / 4, np.sqrt(squares))
    return np.abs(tail.offset) + sizes @ np.abs(tail.matrix)


def compared(network: Network, evaluator: Evaluator, grid: Grid | None) -> Network:
    """The network, with the comparison in its record. A mismatch is refused."""
    x = _inputs(network, grid)
    ours = network.forward(x)
    try:
        theirs = np.asarray(evaluator.run(x), dtype=float).reshape(ours.shape)
    except ModuleNotFoundError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{evaluator.name} cannot run the model, so our reading of it cannot be confirmed "
            f"({type(error).__name__}: {cause})"
        ) from error
    sizes = _typical_terms(network, x) + np.abs(ours).max(axis=1, keepdims=True) + 1e-30
    differences = np.nan_to_num(np.abs(ours - theirs) / sizes, nan=np.inf)
    if differences.max() > ROUNDING:
        at = np.unravel_index(differences.argmax(), differences.shape)
        raise InputError(
            f"{evaluator.name} gives {theirs[at]:.7g} for output {at[1] + 1} where we compute "
            f"{ours[at]:.7g}, so the model does something that we have not understood"
        )
    record = {"evaluator": evaluator.name, "inputs": len(x)}
    record["largest_relative_difference"] = float(f"{differences.max():.2g}")
    return replace(network, record={**network.record, "comparison": record})
