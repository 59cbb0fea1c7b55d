"""Each kind of input at its usual size and at about ten times that, with a time limit of 2 s."""

import argparse
import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import histories  # from tests/
import opfcert
from kept import resumable
from measure import measure
from page import Row, megabytes, seconds, show

THREADS, TIME_LIMIT = 2, 2
MEMORY_CAP = 3 * 2**30  # of all that a process allocates, whether or not it touches it
TITLES = "Input", "Size", "Time (s)", "Memory (MB)", "Larger size", "Time (s)", "Memory (MB)"

Call = Callable[[], Any]


def random_network(grid: opfcert.Grid, width: int = 50) -> opfcert.Network:
    """Three hidden layers, with outputs near a dispatch that meets the demand."""
    rng = np.random.default_rng(0)
    sizes = [grid.n_load, *[width] * 3, grid.n_gen - 1]
    weights = [rng.normal(size=sizes[k : k + 2]) / sizes[k] ** 0.5 for k in range(4)]
    weights[-1] *= 0.05
    share = 0.8 * grid.load_mw.sum() / grid.gen_max.sum()
    biases = [-weights[0].sum(axis=0) / 2, *np.zeros((2, width)), np.full(sizes[-1], share)]
    return opfcert.Network(weights, biases, slack=grid.slack_row, output_generators="others")


def _certify(grid: opfcert.Grid, network: Any, metric: str = "gen", **options: Any) -> Any:
    return opfcert.certify(
        grid, network, metrics=metric, time_limit=TIME_LIMIT, threads=THREADS, **options
    )


def _on_domain(grid: opfcert.Grid, **files: Path) -> Any:
    return _certify(grid, random_network(grid), domain=opfcert.load_domain(grid, **files))


def _saved(path: Path, table: np.ndarray, titles: list[str]) -> Path:
    np.savetxt(path, table, "%.7g", ",", header=",".join(titles), comments="")
    return path


def a_grid(metric: str, model: str, case: str, _: Path) -> Call:
    grid = opfcert.load_case(case, model=model)
    voltages = {"voltage_outputs": "none"} if model == "ac" else {}
    return partial(_certify, grid, random_network(grid), metric, **voltages)


def a_case_file(case: str, _: Path) -> Call:
    return partial(opfcert.load_case, case)


def a_gate(case: str, folder: Path) -> Call:
    return partial(a_network(50, folder, case), "line", require={"line": 1.0})


def a_network(width: int, folder: Path, case: str = "case118_ieee") -> Call:
    grid = opfcert.load_case(case)
    opfcert.save_network(random_network(grid, width), folder / "net.onnx", grid)
    tie = {"inputs": "mw", "outputs": "mw", "slack": grid.slack_row}
    return partial(_certify, grid, folder / "net.onnx", **tie)


def a_polytope(rows: int, folder: Path) -> Call:
    grid = opfcert.load_case("case39_epri")
    matrix = np.random.default_rng(0).normal(size=(rows, grid.n_load))
    limit = (0.8 * matrix + 0.1 * np.abs(matrix)) @ grid.load_mw
    titles = [*map(str, grid.load_bus_numbers), "limit"]
    path = _saved(folder / "polytope.csv", np.column_stack([matrix, limit]), titles)
    return partial(_on_domain, grid, polytope=path, load_range=(0.6, 1.0))


def load_limits(case: str, folder: Path) -> Call:
    grid = opfcert.load_case(case)
    domain = opfcert.Domain.scaled(grid)
    table = np.column_stack([grid.load_bus_numbers, domain.lower, domain.upper])
    path = _saved(folder / "limits.csv", table, ["bus", "lower_mw", "upper_mw"])
    return partial(_on_domain, grid, load_limits=path)


def a_history(years: int, folder: Path) -> Call:
    grid = opfcert.load_case("case57_ieee")
    loads = np.vstack([histories.year(grid.load_mw, seed=seed) for seed in range(years)])
    titles = [f"load_{bus}" for bus in grid.load_bus_numbers]
    return partial(_on_domain, grid, load_history=_saved(folder / "history.csv", loads, titles))


def examples(rows: int, folder: Path) -> Call:
    grid = opfcert.load_case("case39_epri")
    network = random_network(grid)
    loads = opfcert.Domain.scaled(grid).sample(rows, np.random.default_rng(0))
    titles = [f"load_{bus}" for bus in grid.load_bus_numbers]
    titles += [f"gen_{row}" for row in grid.listing.gen_rows]
    table = np.hstack([loads, opfcert.predict(grid, network, loads)])
    return partial(_certify, grid, network, examples=_saved(folder / "x.csv", table, titles))


def too_many_cells(rows: int, folder: Path) -> Call:
    grid = opfcert.load_case("case39_epri")
    path = folder / "examples.csv"
    path.write_text(("1," * (34_000_000 // rows) + "1\n") * rows)
    return partial(_refused, partial(_certify, grid, random_network(grid), examples=path))


def _refused(call: Call) -> None:
    try:
        call()
    except opfcert.InputError as error:
        if "the limit is" in str(error):
            return
    raise AssertionError("it was not refused for its size")


class Kind(NamedTuple):
    title: str
    prepare: Callable[[Any, Path], Call]  # writes the files, which is not timed
    sizes: tuple[Any, Any]
    text: str = "{}"


LARGE = "case300_ieee", "case2869_pegase"
LARGEST = "case1354_pegase", "case9241_pegase"
CURVED = "case793_goc", "case10000_goc"
KINDS = {
    "case": Kind("Reading a `.m` file", a_case_file, LARGEST),
    "gen": Kind("A grid, ν_g", partial(a_grid, "gen", "dc"), LARGEST),
    "line": Kind("A grid, ν_line", partial(a_grid, "line", "dc"), LARGEST),
    "dist": Kind("A grid, ν_dist", partial(a_grid, "dist", "dc"), LARGEST),
    "opt": Kind("A grid, ν_opt", partial(a_grid, "opt", "dc"), LARGEST),
    "curved_dist": Kind("Curved costs, ν_dist", partial(a_grid, "dist", "dc"), CURVED),
    "curved_opt": Kind("Curved costs, ν_opt", partial(a_grid, "opt", "dc"), CURVED),
    "gate": Kind("A gate on ν_line in float32", a_gate, LARGEST),
    "outage": Kind("A grid, ν_outage", partial(a_grid, "outage", "dc"), LARGE),
    "ac": Kind("An AC grid, ν_voltage", partial(a_grid, "voltage", "ac"), LARGE),
    "network": Kind("A network in ONNX", a_network, (50, 500), "3 × {}"),
    "polytope": Kind("A polytope", a_polytope, (1_000, 10_000), "{:,} rows"),
    "limits": Kind("Load limits", load_limits, LARGE),
    "history": Kind("A history of hourly loads", a_history, (1, 10), "{} year(s)"),
    "examples": Kind("Examples", examples, (80_000, 800_000), "{:,} rows"),
    "refusal": Kind("Refusing 34 million cells", too_many_cells, (100_000, 10**6), "{:,} rows"),
}


def _fits_the_cap(call: Call) -> bool:
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    try:
        call()
    except MemoryError:
        return False
    return True


@resumable
def cells(name: str, larger: bool) -> Row:
    kind = KINDS[name]
    size = kind.sizes[larger]
    with TemporaryDirectory() as folder:
        # A new process inherits its parent's peak memory, so the files are written in another.
        call = measure(kind.prepare, size, Path(folder)).result
        run = measure(_fits_the_cap, call)
    if not run.result:
        return kind.text.format(size), "–", "over the cap"
    return kind.text.format(size), seconds(run.seconds), megabytes(run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(KINDS), choices=KINDS)
    names = parser.parse_args().only
    rows = [(KINDS[name].title, *cells(name, False), *cells(name, True)) for name in names]
    show("input_sizes", TITLES, rows)


if __name__ == "__main__":
    main()
