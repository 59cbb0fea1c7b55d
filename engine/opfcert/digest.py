"""Fingerprints of grids, domains, networks and the inputs of stored results."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """A SHA-256 of arrays and JSON values that is the same on every machine."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode())
            state.update((part.astype("<f8") + 0.0).tobytes())  # + 0.0 turns -0.0 into 0.0
        else:
            state.update(json.dumps(part, sort_keys=True).encode())
    return state.hexdigest()
