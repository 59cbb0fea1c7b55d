"""The paper's shortcut: ReLUs that never flip on the samples are taken to be stable. Unsound."""

from dataclasses import replace

import numpy as np

from opfcert.encoding.bounds import interval_bounds
from opfcert.networks.predictor import Predictor
from opfcert.power.domain import Domain

SAMPLES = 100_000


def fix_sampled_relus(predictor: Predictor, domain: Domain, load_mw: np.ndarray) -> Predictor:
    """Another network, which equals the given one at these loads and maybe nowhere else.

    A ReLU that is always inactive loses its weights. One that is always active becomes linear: its
    bias rises until it cannot turn off, and the next layer takes the rise away again.
    """
    core = predictor.core
    for k, share in enumerate(predictor.activity(load_mw)):
        weights, biases = [w.copy() for w in core.weights], [b.copy() for b in core.biases]
        rise = np.where(share == 1, np.maximum(1e-6 - interval_bounds(core, domain).lower[k], 0), 0)
        biases[k] += rise
        biases[k + 1] -= rise @ weights[k + 1]
        weights[k][:, share == 0] = biases[k][share == 0] = 0.0
        core = replace(core, weights=weights, biases=biases)
    return replace(predictor, core=core)
