"""Networks in files: our own format, CSV folders, ONNX and Keras."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from opfcert.errors import InputError
from opfcert.formats.files import PathLike, reading
from opfcert.formats.networks.comparison import Model, compared
from opfcert.formats.networks.csv_folder import read_folder
from opfcert.formats.networks.native import read_native, write_native
from opfcert.learning.network import Choice, Network
from opfcert.learning.predictor import bind, tied_grid, with_numeric_scales
from opfcert.power.grid import Grid

WRITABLE = (".npz", ".onnx")


def _read_foreign(path: Path) -> Model:
    # The readers are imported here because their libraries are slow to load.
    if path.suffix.lower() == ".onnx":
        from opfcert.formats.networks.onnx_reader import read_onnx

        with reading(path, "an ONNX model"):
            return read_onnx(path)
    from opfcert.formats.networks.keras_reader import read_keras

    with reading(path, "a Keras model"):
        return read_keras(path)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        named = str(error).startswith(str(path))
        raise InputError(str(error) if named else f"{path}: {error}") from error


def with_layout(network: Network, output_generators: Choice | None) -> Network:
    if output_generators is None:
        return network
    return replace(network, output_generators=output_generators)


def load_network(
    path: PathLike,
    grid: Grid | None = None,
    *,
    inputs: str | None = None,
    outputs: str | None = None,
    unit_range: tuple[float, float] | None = None,
    output_generators: Choice | None = None,
) -> Network:
    """Read a .npz file of opfcert, a folder of CSV files, or a .onnx, .keras or .h5 file.

    `inputs` and `outputs` ("unit", "mw" or "pu"; for outputs also "range") state the scaling. ONNX
    and Keras files need both, CSV folders default to "unit", and our own files carry theirs.
    `output_generators` says what the first outputs stand for. With `grid`, a network that does not
    fit it is refused here and not first by `certify`.
    """
    path, evaluator = Path(path), None
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if suffix == ".npz" and not path.is_dir():
        if inputs or outputs or unit_range:
            raise InputError(f"{path} carries its own scaling; leave --inputs and --outputs out")
        network = read_native(path)
    else:
        if not path.is_dir() and suffix not in (".onnx", ".keras", ".h5", ".hdf5"):
            raise InputError(f"{path} is not a .npz, .onnx, .keras or .h5 file, nor a CSV folder")
        if not path.is_dir() and not (inputs and outputs):
            raise InputError(
                f"{path} states no scaling; give --inputs and --outputs (unit, mw or pu)"
            )
        if unit_range and inputs not in (None, "unit"):
            raise InputError("--unit-range only applies to --inputs unit")
        with _naming(path):
            network, evaluator = Model(read_folder(path)) if path.is_dir() else _read_foreign(path)
        low, high = unit_range or network.unit_range
        assumed = [side for side, given in (("inputs", inputs), ("outputs", outputs)) if not given]
        network = replace(network, inputs=inputs or "unit", outputs=outputs or "unit")
        network = replace(network, unit_range=(low, high), record={"assumed": assumed})
    network = with_layout(network, output_generators)
    if grid is not None:
        bind(network, grid)
    if evaluator is not None:
        with _naming(path):
            network = compared(network, evaluator, grid)
    return network


def require_writable(path: PathLike) -> None:
    if Path(path).suffix.lower() not in WRITABLE:
        raise InputError(f"{path}: a network is saved as {' or '.join(WRITABLE)}")


def save_network(network: Network, path: PathLike, grid: Grid | None = None) -> None:
    """Write .npz, our own format, or .onnx with loads and dispatch in MW.

    For ONNX, a scaling that is given by name needs the `grid` that supplies its numbers.
    """
    require_writable(path)
    if Path(path).suffix.lower() == ".npz":
        if grid is not None and (grid := tied_grid(network, grid)).slack_stated:
            network = replace(network, slack=grid.gen_rows[grid.slack])
        return write_native(network, path)
    from opfcert.formats.networks.onnx_writer import write_onnx

    write_onnx(network if grid is None else with_numeric_scales(network, grid), path)
