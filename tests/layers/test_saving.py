from pathlib import Path

import pytest
import reference
import torch
from conftest import RunsCode
from reference import LAYERS
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.testing._inputs import Host

FIXTURES = Path(__file__).parents[1] / "fixtures"
OURS = [name for name in LAYERS if not name.startswith("users")]


@pytest.mark.parametrize("name", OURS)
def test_a_layer_comes_back_the_same(name, tmp_path):
    layer, path = LAYERS[name]().double(), tmp_path / "é layer.pt"
    vsa.save(layer, path)
    inputs = Host(layer).inputs()
    state = torch.get_rng_state()
    loaded = vsa.load(str(path))
    assert torch.equal(torch.get_rng_state(), state)
    assert repr(loaded) == repr(layer)
    assert_close(Host(loaded)(*inputs), Host(layer)(*inputs), rtol=0, atol=0)
    assert_close(loaded.state_dict(), layer.state_dict(), rtol=0, atol=0)
    assert [p.requires_grad for p in loaded.parameters()] == [True for _ in layer.parameters()]
    assert torch.load(path, weights_only=True)["version"] == 1


@pytest.mark.parametrize("name", OURS)
def test_layer_files_and_state_dicts_of_version_1(name):
    records = (torch.load(path, weights_only=True) for path in FIXTURES.glob("v1/outputs*.pt"))
    stored = next(record[name] for record in records if name in record)
    rebuilt = LAYERS[name]()
    rebuilt.load_state_dict(stored["state_dict"])
    for layer in (vsa.load(FIXTURES / "v1" / f"{name}.pt"), rebuilt):
        a, b, c = stored["a"], stored["b"], stored["c"]
        assert_close([layer(a, b), layer.unbind_a(c, b), layer.unbind_b(c, a)], stored["results"])


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "layer.pt"
    layer = vsa.RandomQuadraticBind(8)
    vsa.save(layer, path)
    good, contents = path.read_bytes(), torch.load(path)
    at = good.index(layer.P.numpy().tobytes())
    flipped = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
    for damaged in (b"", b"some text", good[: len(good) // 2], good[:-1], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            vsa.load(path)
    for other, message in [
        (RunsCode(tmp_path / "ran"), "never loaded"),
        (layer.state_dict(), "load_state_dict"),
        (torch.ones(3), "not a torch_vsa layer file"),
        (contents | {"version": 2}, "Upgrade torch_vsa"),
        (contents | {"class": "Module"}, "does not describe a layer"),
        (contents | {"options": {"dim": 9}}, "size mismatch"),
    ]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            vsa.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "layer.pt"
    vsa.save(vsa.HRRBind(4), path)

    def fill_the_disk(contents, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        vsa.save(vsa.HRRBind(8), path)
    assert vsa.load(path).dim == 4
    assert list(tmp_path.iterdir()) == [path]


def test_what_cannot_be_saved_says_why(tmp_path):
    with pytest.raises(TypeError, match="state_dict"):
        vsa.save(reference.Shifted(4), tmp_path / "layer.pt")
    with pytest.raises(FileNotFoundError, match="create the directory"):
        vsa.save(vsa.HRRBind(4), tmp_path / "missing" / "layer.pt")
