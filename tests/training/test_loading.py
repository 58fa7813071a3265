"""`load_from_checkpoint`, and what each release stored of a `BindingModule`."""

import io
import json
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from conftest import RunsCode
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.training import BindingModule, config, train

FIXTURES = Path(__file__).parents[1] / "fixtures"

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_pictures")]


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(module, start=None, **limits):
    trainer = lightning.Trainer(barebones=True, accelerator="cpu", **limits)
    trainer.fit(module, ckpt_path=start)
    return trainer


def saved(module):
    fit(module, max_steps=2).save_checkpoint("own.ckpt")
    return "own.ckpt"


@pytest.mark.parametrize(
    "layout",
    [
        {"bound_dim": 7},
        {"tied": True, "dtype": torch.float64},
        {"bound_dim": 10, "block": 3},
        {"block": 5},
        {"block": 2, "tied": "QR"},
    ],
)
def test_a_checkpoint_needs_nothing_else(layout):
    module = BindingModule(vsa.LearnableQuadraticBind(5, **layout), 3, steps=9, lr=0.02, seed=4)
    path, state = saved(module), torch.get_rng_state()
    for source in (path, Path(path), io.BytesIO(Path(path).read_bytes())):
        loaded = BindingModule.load_from_checkpoint(source)
        assert (repr(loaded), loaded.hparams, loaded.steps) == (repr(module), module.hparams, 9)
        assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())
    given = BindingModule.load_from_checkpoint(path, layer=vsa.LearnableQuadraticBind(5, **layout))
    assert given.errors() == module.errors()
    assert BindingModule.load_from_checkpoint(path, pairs=7).pairs == 7


def test_a_subclass_gets_its_plain_arguments_back():
    class Mine(BindingModule):
        def __init__(self, layer, pairs, strength=0.1, words=None, stream=None, act=abs, **options):
            super().__init__(layer, pairs, **options)
            self.strength = strength

    others = {"words": np.ones((3, 4)), "stream": (n for n in range(3))}
    path = saved(Mine(vsa.LearnableQuadraticBind(4), 2, np.float32(0.5), seed=3, **others))
    with pytest.raises(ValueError, match=r"Pass words=, stream=\.$"):
        Mine.load_from_checkpoint(path)
    with pytest.warns(UserWarning, match="written by Mine"):
        BindingModule.load_from_checkpoint(path)
    loaded = Mine.load_from_checkpoint(path, **others)
    assert (type(loaded), loaded.strength, loaded.pairs, loaded.seed) == (Mine, 0.5, 2, 3)


def test_a_subclass_may_save_its_arguments_itself_and_change_pairs():
    class Saving(BindingModule):
        def __init__(self, layer, pairs):
            super().__init__(layer, pairs)
            self.save_hyperparameters()

    module = Saving(vsa.LearnableQuadraticBind(4), 2)
    module.pairs = 3
    assert Saving.load_from_checkpoint(saved(module)).errors() == module.errors()


def test_a_layer_of_ones_own_class_must_be_passed():
    class Own(vsa.LearnableQuadraticBind):
        pass

    path = saved(module := BindingModule(Own(4), 2))
    with pytest.raises(ValueError, match="is a Own .* pass it as layer="):
        BindingModule.load_from_checkpoint(path)
    assert BindingModule.load_from_checkpoint(path, layer=Own(4)).errors() == module.errors()


def test_other_files_are_refused_and_never_run():
    contents = torch.load(saved(BindingModule(vsa.LearnableQuadraticBind(4))))
    torch.save(contents | {"extra": RunsCode("ran")}, "code.ckpt")
    contents["torch_vsa_module"]["version"] = 99
    torch.save(contents, "later.ckpt")
    messages = {
        "code.ckpt": "never loaded",
        "later.ckpt": "Upgrade torch_vsa",
        FIXTURES / "v1" / "fixed_point.ckpt": "torch_vsa.load",
        FIXTURES / "v1" / "learnable.pt": "torch_vsa.load",
    }
    for path, message in messages.items():
        with pytest.raises(ValueError, match=message):
            BindingModule.load_from_checkpoint(path)
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["v1/sgd", "v2/grid", "v3/run"])
def test_the_checkpoint_of_a_run_opens_and_finishes_as_that_run(name):
    path = FIXTURES / f"{name}.ckpt"
    module = BindingModule.load_from_checkpoint(path)
    assert module.errors() == pytest.approx(torch.load(path)["torch_vsa"]["history"][-1][1:])
    fit(module, path)
    stored = json.loads(path.with_suffix(".json").read_text())
    assert module.errors()[0] == pytest.approx(stored["error_a"], abs=1e-4)


def test_a_run_on_vectors_loads_with_them(no_baselines):
    np.save("rows.npy", torch.randn(50, 1) * torch.randn(4))
    result = train(config("data=vectors", "data.path=rows.npy", "steps=9"), "run", verbose=False)
    errors = BindingModule.load_from_checkpoint("run/last.ckpt").errors()
    assert errors == (result["error_a"], result["error_b"])
    Path("rows.npy").unlink()
    with pytest.warns(UserWarning, match="measures on Gaussian pairs"):
        BindingModule.load_from_checkpoint("run/last.ckpt")


def test_a_checkpoint_without_arguments_asks_for_pairs():
    path = FIXTURES / "v2" / "own_trainer.ckpt"
    with pytest.raises(ValueError, match="Pass pairs="):
        BindingModule.load_from_checkpoint(path)
    with pytest.warns(UserWarning, match="Pass pairs="):
        BindingModule.load_from_checkpoint(path, layer=vsa.LearnableQuadraticBind(3))


@pytest.mark.parametrize(
    ("version", "arguments"), [("v2", {"pairs": 3, "steps": 20, "seed": 1}), ("v3", {})]
)
def test_stored_modules_open_and_finish(version, arguments):
    path = FIXTURES / version / "own_trainer.ckpt"
    expected = json.loads(path.with_suffix(".json").read_text())
    pickled = torch.load(path.with_name("BindingModule.pt"), weights_only=False)
    for module in (pickled, BindingModule.load_from_checkpoint(path, **arguments)):
        assert module.errors() == pytest.approx(expected["stored"])
        fit(module, path)
        assert module.errors() == pytest.approx(expected["finished"], abs=1e-4)


def test_a_pickled_module_of_version_1_trains():
    module = torch.load(FIXTURES / "v1" / "pickles" / "BindingModule.pt", weights_only=False)
    before = module.errors()
    assert fit(module).global_step == 7
    assert module.errors() < before


def test_resuming_with_other_pairs_warns():
    path = saved(BindingModule(vsa.LearnableQuadraticBind(4), 3))
    with pytest.warns(UserWarning, match="has pairs=3, but this module continues with pairs=1"):
        fit(BindingModule(vsa.LearnableQuadraticBind(4)), path, max_steps=3)
