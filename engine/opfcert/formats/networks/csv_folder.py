"""A network as a folder of CSV files: W0.csv (inputs × outputs), b0.csv, W1.csv, b1.csv, ..."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import read_sheet
from opfcert.formats.files import MAX_PARTS, require_count, require_size
from opfcert.formats.networks.state_dicts import network_of
from opfcert.formats.networks.state_files import State
from opfcert.networks.network import Network


def _files(folder: Path) -> list[tuple[Path, Path]]:
    found: dict[tuple[str, int], Path] = {}
    for path in sorted(folder.iterdir()):
        match = re.fullmatch(r"([wb])_?(\d+)\.csv", path.name.lower())
        if match:
            key = match.group(1), int(match.group(2))
            if key in found:
                raise InputError(f"{folder} holds both {found[key].name} and {path.name}")
            found[key] = path
    if not found:
        raise InputError(f"{folder} holds no W0.csv or W_0.csv")
    require_count(len(found), MAX_PARTS, folder, "files")
    require_size(sum(path.stat().st_size for path in found.values() if path.is_file()), folder)
    layers = range(max(k for _, k in found) + 1)
    for k in layers:
        for letter in "Wb":
            if (letter.lower(), k) not in found:
                raise InputError(f"{folder} lacks {letter}{k}.csv")
    return [(found["w", k], found["b", k]) for k in layers]


def _readings(path: Path) -> list[np.ndarray]:
    """The file's matrix. A line such as 0,25 is two numbers or one, so there may be two."""
    sheet = read_sheet(path)
    problem = None
    readings: list[np.ndarray] = []
    lone = sheet.delimiter == "," and max(row.width for row in sheet.rows) <= 2
    for option in (sheet, read_sheet(path, ";")) if lone else (sheet,):
        try:
            matrix = option.numbers(option.rows)
        except InputError as error:
            problem = problem or error
            continue
        if not any(matrix.shape == other.shape for other in readings):
            readings.append(matrix)
    if problem and not readings:
        raise problem
    return readings


def _layer(
    weight_file: Path, bias_file: Path, takers: int | None, commas_split: bool
) -> tuple[np.ndarray, np.ndarray]:
    weights, biases = _readings(weight_file), _readings(bias_file)
    fitting = [
        (weight, bias.ravel())
        for weight in weights
        for bias in biases
        if 1 in bias.shape and bias.size == weight.shape[1] and takers in (None, bias.size)
    ]
    if len(fitting) > 1 and commas_split:
        raise InputError(
            f"{weight_file} may have two columns, or one with decimal commas; use decimal points"
        )
    if not fitting:
        rows, columns = weights[0].shape
        size = biases[-1].size
        raise InputError(
            f"{weight_file} is {rows} × {columns} (inputs × outputs), {bias_file.name} has {size} "
            f"values{f', and the next layer takes {takers}' if takers else ''}"
        )
    return fitting[-1]


def read_folder(folder: Path, activations: str | Sequence[str] | None = None) -> Network:
    layers: list[tuple[np.ndarray, np.ndarray]] = []
    files = _files(folder)
    commas_split = all(read_sheet(weight_file).delimiter == "," for weight_file, _ in files)
    for weight_file, bias_file in reversed(files):
        takers = len(layers[0][0]) if layers else None
        layers.insert(0, _layer(weight_file, bias_file, takers, commas_split))
    plain = Network([weight for weight, _ in layers], [bias for _, bias in layers])
    if activations is None:
        return plain
    arrays = {f"W{k}.weight": weight.T for k, weight in enumerate(plain.weights)}
    arrays |= {f"W{k}.bias": bias for k, bias in enumerate(plain.biases)}
    return network_of(State(arrays), activations)
