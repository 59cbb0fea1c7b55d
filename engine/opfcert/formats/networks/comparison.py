"""Hold what we have read from a file to the outputs of the format's own evaluator."""

from dataclasses import replace

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.networks.tie import tie_of

SIZES = (-1.0, 0.1, 1.0, 10.0, 100.0, 1000.0)  # of inputs that reach every kind of kink
ROUNDING = 2e-5  # some hundred times that of float32


def _typical_terms(network: Network, x: np.ndarray) -> np.ndarray:
    """The size of the terms that each output sums up, whose rounding errors add like squares."""
    squares = np.zeros_like(x)
    values = [x, *(np.maximum(z, 0) for z in network.pre_activations(x)[:-1])]
    for value, weight, bias in zip(values, network.weights, network.biases, strict=True):
        squares = (squares + value**2) @ weight**2 + bias**2
    tail = network.ending
    if tail is None:
        return np.sqrt(squares)
    sizes = np.where(tail.curved, 1 + np.sqrt(squares) / 4, np.sqrt(squares))
    return np.abs(tail.offset) + sizes @ np.abs(tail.matrix)


def compared_at_random(network: Network) -> Network:
    """Before anything is known of its scaling."""
    sizes = np.repeat(SIZES, 2)[:, None]
    return _compared(
        network, sizes * np.random.default_rng(0).random((len(sizes), network.sizes[0]))
    )


def compared_at(network: Network, predictor: Predictor, variables: np.ndarray) -> Network:
    """Compare the framework's own pass with ours at these loads, and record the result.

    Each row is one load, as the predictor takes it.
    """
    if network.evaluator is None:
        return network
    inputs = tie_of(network, predictor.grid).inputs
    return _compared(network, inputs.of(predictor.all_loads(variables)))


def _compared(network: Network, x: np.ndarray) -> Network:
    """The network, with the comparison in its record. A mismatch is refused.

    The evaluator gets one load at a time, as a model in use does.
    """
    evaluator = network.evaluator
    if evaluator is None:
        return network
    x = x.astype(np.float32).astype(float)
    ours = network.forward(x)
    try:
        theirs = np.array([evaluator.run(row) for row in x], dtype=float).reshape(ours.shape)
    except ModuleNotFoundError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{evaluator.name} cannot run the model, so our reading of it cannot be confirmed "
            f"({type(error).__name__}: {cause})"
        ) from error
    theirs[:, list(network.unread)] = ours[:, list(network.unread)]
    sizes = _typical_terms(network, x) + np.abs(ours).max(axis=1, keepdims=True) + 1e-30
    differences = np.nan_to_num(np.abs(ours - theirs) / sizes, nan=np.inf)
    if differences.max() > ROUNDING:
        at = np.unravel_index(differences.argmax(), differences.shape)
        raise InputError(
            f"{evaluator.name} gives {theirs[at]:.7g} for output {at[1] + 1} where we compute "
            f"{ours[at]:.7g}, so the model does something that we have not understood"
        )
    before = network.record.get("comparison") or {}
    largest = max(differences.max(), before.get("largest_relative_difference", 0.0))
    record = {
        "evaluator": evaluator.name,
        "inputs": before.get("inputs", 0) + len(x),
        "largest_relative_difference": float(f"{largest:.2g}"),
    }
    return replace(network, record={**network.record, "comparison": record})
