"""Time labelling against one LP call a sample, and training against Keras's `fit`."""

import time
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import opfcert
from opfcert.learning.dc_lesson import DcLesson
from opfcert.learning.recipes import Recipe
from opfcert.learning.trainer import Trainer
from opfcert.power.dc.bases import label
from opfcert.power.dc.limits import Limits
from page import Row, show

RECIPE = Recipe()
LP_CALLS = 100  # timed, and scaled up to the whole dataset


def timed(function: Callable) -> tuple[float, object]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def labelling(grid: opfcert.Grid) -> Row:
    domain = opfcert.Domain.scaled(grid)
    loads = domain.sample(RECIPE.samples, np.random.default_rng(0))
    ours, (dispatch, _) = timed(lambda: label(Limits.of(grid, domain), loads))

    # (1)-(4) in their sparse form, built once.
    flows = sparse.hstack([sparse.csr_array((grid.n_line, grid.n_gen)), grid.matrices.b_line])
    lines = sparse.vstack([flows, -flows])
    ratings = np.tile(grid.rating, 2)
    balance = sparse.hstack([grid.matrices.at_buses(grid.gen_bus), -grid.matrices.b_bus])
    bounds = [*((0, most) for most in grid.gen_max), (0, 0), *[(None, None)] * (grid.n_bus - 1)]
    cost = np.pad(grid.cost, (0, grid.n_bus))
    demands = loads[:LP_CALLS] @ grid.matrices.at_buses(grid.load_bus).T
    theirs, found = timed(
        lambda: [linprog(cost, lines, ratings, balance, d, bounds).x for d in demands]
    )
    assert np.allclose(np.array(found)[:, : grid.n_gen], dispatch[:LP_CALLS], atol=1e-3)
    theirs *= len(loads) / LP_CALLS
    return f"{ours:.2f}", f"{theirs:.0f}", f"{theirs / ours:.0f} ×"


def training(grid: opfcert.Grid) -> Row:
    """The second epoch of each, so that neither pays for compiling."""
    import keras

    domain = opfcert.Domain.scaled(grid)
    rng = np.random.default_rng(0)
    trainer = Trainer(DcLesson(grid, domain, RECIPE.samples), RECIPE, rng)
    adam = trainer.adam()
    batches = (
        rng.permutation(trainer.data.train.stop).reshape(-1, RECIPE.batch_size).astype(np.int32)
    )
    ours = [timed(lambda: adam.epoch(trainer.tensors, batches, 1e-3))[0] for _ in range(2)][1]

    hidden = [keras.layers.Dense(size, "relu") for size in RECIPE.hidden]
    model = keras.Sequential([*hidden, keras.layers.Dense(grid.n_gen - 1)])
    model.compile("adam", "mse")
    theirs = [
        timed(lambda: model.fit(*trainer.tensors, RECIPE.batch_size, verbose=0))[0]
        for _ in range(2)
    ][1]
    return f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.0f} ×"


def main() -> None:
    rows = []
    for case in ("case39", "case118", "case300"):
        grid = opfcert.load_case(case)
        rows.append((case, *labelling(grid), *training(grid)))
    of_labels = "Labelling (s)", "`linprog` (s)", "Ratio"
    of_epochs = "Epoch (s)", "Keras `fit` (s)", "Ratio"
    show("learning", ("Grid", *of_labels, *of_epochs), rows)


if __name__ == "__main__":
    main()
