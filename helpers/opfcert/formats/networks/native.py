"""opfcert's own network file: one .npz with the layers, the scaling and a JSON record."""

from pathlib import Path
from typing import Any

from opfcert.formats.archives import read_archive, write_archive
from opfcert.formats.files import PathLike, reading
from opfcert.learning.network import Network, Scale

_TIE = ("output_generators", "slack")


def write_native(network: Network, path: PathLike) -> None:
    header: dict[str, Any] = {
        "layers": len(network.weights),
        "unit_range": network.unit_range,
        "record": dict(network.record),
    }
    arrays = {f"W{k}": weight for k, weight in enumerate(network.weights)}
    arrays |= {f"b{k}": bias for k, bias in enumerate(network.biases)}
    for side, scale in (("inputs", network.inputs), ("outputs", network.outputs)):
        if isinstance(scale, Scale):
            arrays |= {f"{side}_offset": scale.offset, f"{side}_factor": scale.factor}
        else:
            header[side] = scale
    tie = {name: getattr(network, name) for name in _TIE if getattr(network, name) is not None}
    if tie or network.outputs == "range":  # a reader of format 1 would pass over these
        header |= {"format": 2, **tie}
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
        tie = {name: header.get(name) for name in _TIE}
        return Network(weights, biases, inputs, outputs, (low, high), header["record"], **tie)
