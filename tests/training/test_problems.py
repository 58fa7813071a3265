"""Keys of another size, one side, and noise: in the module and as settings."""

import csv
import json

import lightning
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_vsa as vsa
from torch_vsa.training import BindingModule, RunError, config, train
from torch_vsa.training._reports._baselines import random_error

pytestmark = pytest.mark.filterwarnings("ignore")

KINDS = ["batches=grid", "batches=bundles", "loss=exact"]


def run(directory, *settings):
    return train(config(*settings), directory, verbose=False)


def fit(module, *loaders, checkpoint=None, **options):
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(accelerator="cpu", enable_checkpointing=False, **quiet, **options)
    trainer.fit(module, *loaders, ckpt_path=checkpoint)
    return trainer


def small_layer(**options):
    generator = torch.Generator().manual_seed(0)
    return vsa.LearnableQuadraticBind(6, 3, key_dim=9, generator=generator, **options)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("kind", [*KINDS, "optimizer=sgd", "method=fixed_point"])
def test_every_way_to_train_reaches_the_formula(kind, tmp_path):
    result = run(tmp_path, "N=4", "N_b=N/2", "N_c=6", "sides=a", "noise=0.5", "steps=400", kind)
    layer = vsa.load(tmp_path / "binding.pt")
    assert (layer.dim, layer.key_dim, layer.bound_dim) == (4, 2, 6)
    # No binding does better than the gain of a key of 2 allows, which is 1/2.
    assert 0.5 < result["error_a"] < result["best_known"] + 0.01
    measured = vsa.measure_errors(layer, samples=40_000, noise=0.5)
    assert measured.error_a == pytest.approx(result["error_a"], abs=0.015)
    best = vsa.theory.best_known_errors(4, 6, key_dim=2, sides="a", noise=0.5)
    assert result["best_known_errors"] == pytest.approx(best)
    assert (result["best_known"], result["octonion"]) == (best[0], None)


def test_training_finds_hurwitz_and_radons_product(tmp_path, capsys):
    result = train(config("N=32", "N_b=10", "steps=1200"), tmp_path)
    assert result["error_a"] == pytest.approx(2 / 12, abs=0.002)
    assert result["block_names"] == ["Hurwitz-Radon"]
    printed = capsys.readouterr().out
    assert "best formula   0.1667" in printed
    assert "above the best formula" not in printed


@pytest.mark.parametrize(("side", "other"), [("a", "key"), ("b", "value")])
def test_the_blocks_of_one_side_leave_out_unused_directions(side, other, tmp_path, capsys):
    P = torch.nn.functional.pad(vsa.HurwitzRadonBind(16, block=16).tensors()[0], (0, 0, 0, 7))
    P = torch.linalg.qr(torch.randn(16, 16, generator=torch.Generator().manual_seed(0))).Q @ P
    vsa.save(vsa.QuadraticBind(P if side == "a" else P.transpose(0, 1)), tmp_path / "start.pt")
    settings = f"init={tmp_path / 'start.pt'}", f"sides={side}", "method=fixed_point"
    result = train(config(*settings), tmp_path / "run")
    assert (result["sizes"], result["block_names"]) == ([9], ["Hurwitz-Radon"])
    assert f"ignores 7 directions of the {other}" in capsys.readouterr().out


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(("tied", "advice"), [("false", "another seed"), ("QR", "Leave out tied")])
def test_a_run_above_the_formula_gets_advice(tied, advice, tmp_path, capsys):
    train(config("N=8", "N_b=4", "steps=2", f"tied={tied}"), tmp_path)
    assert advice in capsys.readouterr().out


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("kind", KINDS)
def test_plain_sgd_is_stable_with_short_keys(kind, tmp_path):
    result = run(tmp_path, "N=16", "N_b=2", "optimizer=sgd", "steps=300", kind)
    assert result["error_b"] == pytest.approx(2 / 18, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("side", "untrained"), [("a", "R"), ("b", "Q")])
def test_only_the_chosen_side_is_trained(kind, side, untrained):
    layer = small_layer()
    module, had_gradients = BindingModule(layer, sides=side, steps=3, **dict([kind.split("=")])), []
    module.on_after_backward = lambda: had_gradients.append(
        getattr(layer, untrained).grad is not None
    )
    fit(module)
    assert had_gradients == [True] * 3  # DDP needs them.
    for name, tensor in layer.named_parameters():
        assert torch.equal(tensor, getattr(small_layer(), name)) == (name == untrained)


def test_the_loss_on_bundles_has_the_noise_and_cannot_escape_it():
    module = BindingModule(layer := small_layer(), 2, noise=3.0)
    loss = module.batch_loss(*module.sample(40_000, torch.Generator()))
    assert loss.item() == pytest.approx(sum(module.errors()), rel=0.02)
    loss.backward()
    # A larger P with smaller Q and R changes nothing.
    slopes = [(x * x.grad).sum().item() for x in (layer.P, layer.Q, layer.R)]
    assert slopes[0] == pytest.approx(slopes[1] + slopes[2], rel=1e-4)


@pytest.mark.parametrize("batches", ["grid", "bundles"])
def test_a_checkpoint_keeps_the_problem_and_resumes_exactly(batches, tmp_path):
    def module():
        options = {"sides": "b", "noise": 0.3, "steps": 6, "batches": batches, "batch_size": 8}
        return BindingModule(small_layer(block=4), **options)

    state = torch.get_rng_state()
    fit(whole := module())
    assert torch.equal(torch.get_rng_state(), state)
    fit(half := module(), max_steps=3).save_checkpoint(path := tmp_path / "half.ckpt")
    loaded = BindingModule.load_from_checkpoint(path)
    assert loaded.errors() == half.errors()
    fit(loaded, checkpoint=path)
    assert_close(loaded.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_loader_gives_keys_of_their_own_size():
    data = TensorDataset(torch.randn(512, 2, 6), torch.randn(512, 2, 9))
    module, loader = BindingModule(small_layer(), 2, noise=1, steps=4), DataLoader(data, 256)
    metrics = fit(module, loader, loader).callback_metrics
    assert metrics["val_error_a"].item() == pytest.approx(module.errors()[0], rel=0.15)
    wrong = DataLoader(TensorDataset(*torch.randn(2, 8, 2, 6)), 4)
    with pytest.raises(ValueError, match="for b, key_dim=9"):
        fit(BindingModule(small_layer(), 2, steps=4), wrong)


class OwnNoise(BindingModule):
    """A subclass from before these arguments existed, which uses both names itself."""

    def __init__(self, layer, pairs=1, **options):
        self.noise, self.sides = options.pop("noise", 0.25), 2
        super().__init__(layer, pairs, **options)


def test_a_subclass_keeps_a_noise_of_its_own(tmp_path):
    module = OwnNoise(small_layer(), steps=1)
    fit(module).save_checkpoint(tmp_path / "own.ckpt")
    assert OwnNoise.load_from_checkpoint(tmp_path / "own.ckpt").noise == 0.25
    assert module.errors() == pytest.approx(vsa.theory.expected_errors(module.layer))
    with pytest.raises(RunError, match=r"has noise=0\.0, but the run has noise=0\.5"):
        run(tmp_path, "N=4", "noise=0.5", f"module={__name__}.OwnNoise")


@pytest.mark.usefixtures("no_pictures")
def test_resume_and_init_keep_the_problem(tmp_path):
    first = run(tmp_path / "first", "N=4", "N_b=3", "sides=b", "noise=1", "steps=4")
    resume = f"resume={tmp_path / 'first'}"
    second = run(tmp_path / "second", resume, "steps=6", "noise=1")
    assert [second[key] for key in ("N_b", "sides", "noise")] == [3, "b", 1]
    for change in ("N_b=4", "sides=both", "noise=0"):
        with pytest.raises(RunError, match=f"Cannot resume with {change}"):
            run(tmp_path / "third", resume, change)
    assert run(tmp_path / "fourth", f"init={tmp_path / 'first'}", "steps=1")["N_b"] == first["N_b"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sides=value", "sides must be one of both, a, b"),
        ("noise=-1", "noise must be finite and at least 0"),
        ("N_b=0", "N_b must be at least 1"),
        ("N_b=N/3", "Pass N_b=5"),
        ("+key_dim=3", "Did you mean N_b=3"),
    ],
)
def test_bad_settings(setting, message, tmp_path):
    with pytest.raises(RunError, match=message):
        run(tmp_path, setting)


@pytest.mark.usefixtures("no_pictures")
def test_files_of_two_widths(tmp_path):
    rng = np.random.default_rng(0)
    values, keys = 30 * rng.normal(size=(400, 8)), 0.1 * rng.normal(size=(300, 4))
    np.savez(tmp_path / "both.npz", values=values, keys=keys)
    files = f"data.path={tmp_path / 'both.npz'}", "data.name=values", "data.keys_name=keys"
    result = run(tmp_path / "run", "data=vectors", *files, "steps=400")
    assert (result["N"], result["N_b"], result["best_known"]) == (8, 4, None)
    layer, a, b = (
        vsa.load(tmp_path / "run" / "binding.pt"),
        *map(torch.tensor, (values[:300], keys)),
    )
    error = (layer.unbind_a(layer(a, b), b) - a).square().mean() / a.var()
    assert error.item() == pytest.approx(1 / 3, abs=0.06)


@pytest.mark.usefixtures("short_reports")
def test_baselines_have_the_noise_too(tmp_path):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(20_000, 8)))
    settings = "N=8", "noise=1", "steps=1"
    exact = run(tmp_path / "exact", *settings)["baselines"]
    assert exact["octonion"] == pytest.approx([5 / 9] * 2)
    found = run(tmp_path / "run", *settings, "data=vectors", f"data.path={tmp_path / 'rows.npy'}")
    for name in ("octonion", "hrr"):
        assert found["baselines"][name] == pytest.approx(exact[name], abs=0.02)


def test_the_formula_for_random_tensors_of_three_sizes():
    layers = [vsa.RandomQuadraticBind(6, 4, key_dim=3) for _ in range(1000)]
    error = np.mean([vsa.theory.expected_errors(x, 2, noise=0.5) for x in layers], 0)
    expected = random_error(6, 4, 2, 3, 0.5), random_error(3, 4, 2, 6, 0.5)
    assert error / (1 + error) == pytest.approx(expected, abs=0.004)


def test_a_sweep(script, tmp_path):
    swept = "N_b=2,4", "sides=both,b", "noise=0.5"
    script("train.py", "-m", "N=4", *swept, "method=fixed_point", "hydra.sweep.dir=s")
    rows = list(csv.DictReader((tmp_path / "s" / "summary.csv").open()))
    assert [row["N_b"] + row["sides"] for row in rows] == ["2both", "2b", "4both", "4b"]
    for row in rows[1::2]:
        assert float(row["best_known"]) == json.loads(row["best_known_errors"])[1]
        assert float(row["error_b"]) == pytest.approx(float(row["best_known"]), abs=0.02)
