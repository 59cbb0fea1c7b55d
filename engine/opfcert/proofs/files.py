"""The members of a proof file that hold its steps, in as few bytes as they need."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from opfcert.proofs.leaves import Proven
from opfcert.proofs.parts import Part
from opfcert.proofs.statement import Arrays


def header(bounds: Mapping[str, float], rounded: Sequence[str]) -> np.ndarray:
    fields = {"format": 1, "kind": "proof", "bounds": dict(bounds)}
    if rounded:
        fields["rounded"] = list(rounded)
    return np.frombuffer(json.dumps(fields).encode(), np.uint8)


def _small(numbers: Sequence[int] | np.ndarray) -> np.ndarray:
    array = np.array(numbers, int)
    return array.astype(np.min_scalar_type(-1 - array.max(initial=0)))


def _of_leaves(group: str, leaves: Sequence[Proven]) -> Arrays:
    if not leaves:
        return {}
    multipliers = np.concatenate([leaf.multipliers for leaf in leaves])
    with np.errstate(over="ignore"):
        short = multipliers.astype(np.float32)
    arrays = {
        f"{group}.counts": _small([len(leaf.facts) for leaf in leaves]),
        f"{group}.facts": _small(np.concatenate([leaf.facts for leaf in leaves])),
        f"{group}.multipliers": short if np.array_equal(short, multipliers) else multipliers,
    }
    for number, leaf in enumerate(leaves):
        if leaf.products is not None:
            arrays[f"{group}.factors{number}"] = _small(leaf.products.factors)
            arrays[f"{group}.scales{number}"] = leaf.products.scales
            arrays[f"{group}.products{number}"] = leaf.products.numbers
    return arrays


def steps_of(parts: Sequence[Part]) -> Arrays:
    arrays: Arrays = {}
    for number, part in enumerate(parts):
        arrays |= {f"{number}.{layer}.ends": ends for layer, ends in part.ends.items()}
        arrays |= _of_leaves(f"{number}.hulls", part.hulls)
        for name, by_goal in part.trees.items():
            if by_goal:
                group = f"{number}.{name}"
                trees = [by_goal[goal] for goal in sorted(by_goal)]
                arrays[f"{group}.goals"] = _small(sorted(by_goal))
                arrays[f"{group}.nodes"] = _small([node for tree in trees for node in tree.nodes])
                arrays |= _of_leaves(group, [leaf for tree in trees for leaf in tree.leaves])
    return arrays
