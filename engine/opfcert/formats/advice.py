"""What to do with a file of a kind that opfcert does not read."""

from pathlib import Path

_PYPSA = (
    "looks like a PyPSA network, which is not read. Put its buses, lines, generators and loads "
    "into a PYPOWER dictionary or a pandapower network, and pass that in Python"
)
_PICKLE = "is a pickle, which is never loaded, because it can run code"
_BY_PANDAPOWER = "load it with pandapower, and save it with pandapower.to_json"
_GRIDS = {
    (".nc", ".h5", ".hdf5"): _PYPSA,
    (".raw", ".rawx"): "looks like a PSS/E file. Convert it with MATPOWER's psse2mpc and savecase",
    (".p", ".pkl", ".pickle"): f"{_PICKLE}. If it is a pandapower network, {_BY_PANDAPOWER}",
    (
        ".xlsx",
        ".xls",
        ".sqlite",
        ".db",
    ): f"is no case file. If it is pandapower's, {_BY_PANDAPOWER}",
    (".xml", ".rdf"): f"may be a CIM model. If so, {_BY_PANDAPOWER}",
    (".dss",): "looks like an OpenDSS circuit. Only a balanced grid in MATPOWER's form is read",
    (
        ".onnx",
        ".keras",
        ".npz",
        ".pt",
        ".pth",
        ".ckpt",
        ".safetensors",
    ): "looks like a neural network. "
    "The case comes first on the command line, and then the network",
}
_NETWORKS = {
    (".pkl", ".pickle", ".joblib"): f"{_PICKLE}. Export the model to ONNX, as skl2onnx does for "
    "scikit-learn",
    (".bin", ".pt2"): "may be a PyTorch checkpoint. Save only the weights, with "
    "torch.save(model.state_dict(), 'net.pt')",
    (".pb", ".tflite"): "looks like a TensorFlow graph. Save the Keras model as .keras",
    (".csv",): "is one CSV file. Give the folder that holds W0.csv, b0.csv and so on",
    (".m", ".mat"): "looks like a MATLAB file. The case comes first on the command line; "
    "and for a network from MATLAB, use exportONNXNetwork",
}
GRID_KINDS = (
    "a case is MATPOWER's .m or .mat, PYPOWER's .py, or the .json of pandapower, PowerModels or "
    "PGLearn"
)


def _by_suffix(path: Path, table: dict[tuple[str, ...], str]) -> str | None:
    return next((text for kinds, text in table.items() if path.suffix.lower() in kinds), None)


def grid_advice(path: Path) -> str | None:
    """The end of a sentence about the file, or None if it may be a MATPOWER case."""
    if path.is_dir():
        return _PYPSA if (path / "buses.csv").exists() else f"is a folder; {GRID_KINDS}"
    return _by_suffix(path, _GRIDS)


def network_advice(path: Path) -> str:
    return _by_suffix(path, _NETWORKS) or (
        "is not a .npz, .onnx, .keras, .h5, .pt, .pth, .ckpt or .safetensors file, nor a CSV folder"
    )
