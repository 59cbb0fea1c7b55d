import sys

import pytest

import opfcert


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("grid.nc", b"\x89HDF\0\0", "PyPSA"),
        ("export/buses.csv", b"name,v_nom\n", "PyPSA"),
        ("grid.raw", b"0, 100.0\n", "psse2mpc"),
        ("grid.p", b"\x80\x04", "pandapower.to_json"),
        ("net.onnx", b"\x08\x07", "The case comes first"),
        ("grid.json", b'{"baseMVA": 100, "bus": {}}', "no pandapower network"),
        (
            "grid.json",
            b'{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}',
            r"extra \[pandapower\]",
        ),
    ],
)
def test_a_grid_of_another_kind(name, content, advice, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(opfcert.InputError, match=advice) as caught:
        opfcert.load_case(tmp_path / name.split("/")[0])
    assert "load the case in MATPOWER" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "advice"), [("m.pkl", "skl2onnx"), ("m.bin", "state_dict"), ("W0.csv", "the folder")]
)
def test_a_network_of_another_kind(name, advice, tmp_path):
    (tmp_path / name).write_text("1")
    with pytest.raises(opfcert.InputError, match=advice):
        opfcert.load_network(tmp_path / name)
