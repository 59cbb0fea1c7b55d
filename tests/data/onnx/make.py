"""Write the exports in this folder. Needs torch, onnxscript, keras and tf2onnx."""

import json
from pathlib import Path

import keras
import numpy as np
import onnx
import torch

HERE = Path(__file__).parent
x = np.random.default_rng(0).random((5, 3)).astype(np.float32)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.body = torch.nn.Sequential(
            torch.nn.Flatten(),
            torch.nn.Linear(3, 6),
            torch.nn.ReLU(),
            torch.nn.Dropout(),
            torch.nn.Linear(6, 5, bias=False),
            torch.nn.ReLU(),
            torch.nn.Linear(5, 2),
        )
        self.register_buffer("mean", torch.tensor([0.2, 0.5, 0.7]))

    def forward(self, x):
        return 3 * self.body((x.view(x.size(0), -1) - self.mean) / 0.25)


torch.manual_seed(0)
module = Scaled().eval()
outputs = {"inputs": x.tolist()}
any_batch = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}
for name, options in {
    "torch_script": {"dynamo": False},
    "torch_dynamo": {"dynamo": True, "external_data": False},
    "torch_any_batch": {"dynamo": False, **any_batch},
}.items():
    torch.onnx.export(module, (torch.tensor(x),), HERE / f"{name}.onnx", **options)
    outputs[name] = module(torch.tensor(x)).tolist()

keras.utils.set_random_seed(0)
layers = keras.layers
model = keras.Sequential(
    [
        keras.Input((3,)),
        layers.Dense(6, "relu", bias_initializer="normal"),
        layers.BatchNormalization(),
        layers.Dense(2),
    ]
)
outputs["keras"] = model(x).numpy().tolist()
model.export(HERE / "keras.onnx", format="onnx")

for path in HERE.glob("*.onnx"):  # the exporters note source paths, which do not belong in a test
    exported = onnx.load(path)
    for node in exported.graph.node:
        node.ClearField("metadata_props")
        node.ClearField("doc_string")
    onnx.save(exported, path)
(HERE / "outputs.json").write_text(json.dumps(outputs) + "\n")
