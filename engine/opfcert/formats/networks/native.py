"""opfcert's own network file: one .npz with the layers, the scaling and a JSON record."""

from pathlib import Path
from typing import Any

from opfcert.formats.archives import read_archive, write_archive
from opfcert.formats.files import PathLike, open_zip, reading
from opfcert.networks.network import Network, Scale, Tail

_TIE = ("output_generators", "slack", "input_buses", "repair", "voltage_outputs", "output_layout")
_EXTRA_SCALES = ("squash", "input_scaler", "output_scaler")


def is_native(path: Path) -> bool:
    """Whether a file is, or is meant to be, ours. NumPy's other archives have no header."""
    if path.suffix.lower() != ".npz" or not path.is_file():
        return False
    with reading(path, "a NumPy archive"), open_zip(path) as archive:
        return "header.npy" in archive.namelist()


def write_native(network: Network, path: PathLike) -> None:
    header: dict[str, Any] = {
        "layers": len(network.weights),
        "unit_range": network.unit_range,
        "record": dict(network.record),
    }
    arrays = {f"W{k}": weight for k, weight in enumerate(network.weights)}
    arrays |= {f"b{k}": bias for k, bias in enumerate(network.biases)}
    for name, scale in network.scales.items():
        arrays |= {f"{name}_offset": scale.offset, f"{name}_factor": scale.factor}
    sides = {"inputs": network.inputs, "outputs": network.outputs}
    header |= {side: scale for side, scale in sides.items() if isinstance(scale, str)}
    tie = {name: getattr(network, name) for name in _TIE if getattr(network, name) is not None}
    extra = set(network.scales) & set(_EXTRA_SCALES)
    if tie or extra or network.outputs == "range":  # a reader of format 1 would pass over these
        header |= {"format": 2, **tie}
    if network.tail is not None:
        arrays |= {f"tail_{name}": array for name, array in network.tail._asdict().items()}
    if network.tail is not None or {"repair", "voltage_outputs"} & set(tie):
        header["format"] = 3
    if network.unread:
        header["unread"] = list(network.unread.items())
    if network.unread or network.output_layout is not None:
        header["format"] = 4
    write_archive(path, "network", header, arrays)


def read_native(path: Path) -> Network:
    header, arrays = read_archive(path, "network")
    with reading(path, "an opfcert network file"):
        inputs, outputs = (
            header.get(side) or Scale(arrays[f"{side}_offset"], arrays[f"{side}_factor"])
            for side in ("inputs", "outputs")
        )
        weights, biases = ([arrays[f"{x}{k}"] for k in range(header["layers"])] for x in "Wb")
        low, high = header["unit_range"]
        tie: dict[str, Any] = {name: header.get(name) for name in _TIE}
        tie["unread"] = {int(column): str(reason) for column, reason in header.get("unread", ())}
        for name in (name for name in _EXTRA_SCALES if f"{name}_offset" in arrays):
            tie[name] = Scale(arrays[f"{name}_offset"], arrays[f"{name}_factor"])
        if "tail_matrix" in arrays:
            curved, *affine = (arrays[f"tail_{name}"] for name in Tail._fields)
            tie["tail"] = Tail(curved.astype(bool), *affine)
        return Network(weights, biases, inputs, outputs, (low, high), header["record"], **tie)
