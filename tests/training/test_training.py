"""Runs through the Python interface."""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.training import BindingModule, RunError, config, train
from torch_vsa.training._reports._baselines import random_error
from torch_vsa.training._reports._report import _block_names

FIXTURES = Path(__file__).parents[1] / "fixtures"

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.parametrize(
    ("overrides", "error", "margin"),
    [
        ("N=8 steps=400", 1 / 5, 0.002),
        ("N=8 L=12 steps=300 trainer.precision=bf16-mixed", 45 / 49, 0.001),
        ("N=8 L=3 steps=250 trainer.precision=bf16-true", 9 / 13, 0.003),
        ("N=8 L=3 batches=bundles steps=400", 9 / 13, 0.003),
        ("N=8 L=3 optimizer=sgd steps=400", 9 / 13, 0.003),
        ("N=8 L=3 tied=true steps=250", 9 / 13, 0.001),
        ("N=8 L=3 tied=QR steps=250", 9 / 13, 0.001),
        ("N=16 L=2 block=8 optimizer=sgd tied=true steps=300", 5 / 9, 0.002),
        ("N=16 block=8 loss=exact", 1 / 5, 1e-4),
        ("N_c=32 L=3 loss=exact steps=400", 9 / 17, 0.001),
        ("L=3 method=fixed_point", 9 / 13, 1e-4),
    ],
)
def test_it_reaches_the_octonion(overrides, error, margin, tmp_path):
    result = train(config(*overrides.split()), tmp_path, verbose=False)
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert (result["octonion"], result["plateau"]) == (pytest.approx(error), False)
    errors = vsa.theory.expected_errors(vsa.load(tmp_path / "binding.pt"), result["L"])
    assert errors == pytest.approx((result["error_a"], result["error_b"]))
    assert errors == pytest.approx((error, error), abs=margin)
    with (tmp_path / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["error_a"]) > error + 0.05 * (1 - error)
    assert float(rows[-1]["error_b"]) == pytest.approx(errors[1], abs=1e-5)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == result["steps"]


@pytest.mark.parametrize("layout", ["N=72 N_c=144 block=4", "N=3 method=fixed_point"])
def test_pictures(layout, tmp_path, monkeypatch):
    monkeypatch.undo()
    train(config("steps=2", *layout.split()), tmp_path, verbose=False)
    assert {path.name for path in tmp_path.glob("*.png")} == {"curve.png", "blocks.png"}


@pytest.mark.parametrize(
    ("layer", "names"),
    [
        (vsa.OctonionBind(12), ["octonion", "quaternion"]),
        (vsa.OctonionBind(16, 32), ["extended octonion"] * 2),
        (vsa.QuaternionBind(8, 16), ["extended quaternion"] * 2),
        (vsa.CayleyDicksonBind(16, block=16), [None]),
        (vsa.RandomQuadraticBind(8), [None]),
    ],
)
def test_blocks_are_named_for_their_algebra(layer, names):
    assert _block_names(vsa.analysis.block_structure(layer)) == names


def test_a_wider_block_that_solves_the_equations_is_no_octonion(tmp_path, monkeypatch, capsys):
    monkeypatch.undo()
    result = train(config("N=8", "N_c=16", "L=3"), tmp_path)
    assert result["hurwitz"][0] < 0.05
    assert (result["sizes"], result["bound_sizes"], result["block_names"]) == ([8], [16], [None])
    assert "8->16;" in capsys.readouterr().out


def test_the_seed_alone_decides_the_result(tmp_path):
    results = [
        train(config("N=4", "N_c=6", "steps=20", f"seed={seed}"), tmp_path) for seed in (0, 0, 1)
    ]
    assert results[0]["error_a"] == results[1]["error_a"] != results[2]["error_a"]
    assert results[0]["octonion"] is results[0]["hrr"] is None


def test_the_random_baseline_is_the_mean_over_draws():
    draws = [vsa.theory.expected_errors(vsa.RandomQuadraticBind(6, 10), 2)[0] for _ in range(2000)]
    unbiased = sum(draws) / len(draws)
    assert random_error(6, 10, 2) == pytest.approx(unbiased / (1 + unbiased), abs=0.003)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("N=-4", "N must be at least 1"),
        ("N=abc", "N must be an integer, but got 'abc'"),
        ("N=10000", "GiB.*block=8"),
        ("L=100000000000 batches=bundles", "GiB"),
        ("batch_size=10000000 batches=grid", "GiB"),
        ("batches=large", "grid, bundles"),
        ("batches=grid loss=exact", "Leave out batches"),
        ("batch_size=100000000000", "GiB"),
        ("seed=-1", "seed must be at least 0"),
        ("checkpoint_every=0", "checkpoint_every must be at least 1"),
        ("steps=0", "steps must be at least 1"),
        ("optimizer.lr=fast", "optimizer.lr must be a number"),
        ("+optimizer.momentum=0.9", "not a setting"),
        ("+lr=0.1", "Did you mean optimizer.lr"),
        ("+data.path=rows.npy", "only read with data=vectors"),
        ("N=4 steps=20 optimizer.lr=40", "diverged"),
        ("tied=maybe", "true or false"),
        ("method=newton", "sgd, fixed_point"),
        ("method=fixed_point block=8", "Leave out tied and block"),
        ("method=fixed_point trainer=ddp", "one CPU process"),
        ("trainer.accelerator=abacus", "trainer: "),
        ("data=vectors", "data.path=FILE"),
        ("resume=nowhere", "there is no checkpoint"),
        ("optimizer=sgd optimizer.lr=1000 steps=100", "diverged"),
        ("optimizer.lr=1000 steps=100", "diverged"),
    ],
)
def test_a_bad_run_says_why_and_saves_no_layer(overrides, message, tmp_path):
    with pytest.raises(RunError, match=message):
        train(config(*overrides.split()), tmp_path, verbose=False)
    assert not (tmp_path / "binding.pt").exists()


@pytest.mark.parametrize("name", ["v1/sgd", "v1/fixed_point", "v2/grid", "v3/run"])
def test_stored_checkpoints_resume_on_their_own_batches(name, tmp_path):
    stored = json.loads((FIXTURES / f"{name}.json").read_text())
    cfg = config()
    cfg.resume = str(FIXTURES / f"{name}.ckpt")
    result = train(cfg, tmp_path / "rest", verbose=False)
    assert (result["N"], result["L"], result["steps"]) == (4, 2, stored["steps"])
    assert result["error_a"] == pytest.approx(stored["error_a"], abs=1e-4)

    cfg.resume = str(tmp_path / "rest")  # A finished run only writes its results again.
    train(cfg, tmp_path / "again", verbose=False)
    assert_close(*(vsa.load(tmp_path / run / "binding.pt").tensors() for run in ("rest", "again")))
    assert (tmp_path / "again" / "last.ckpt").exists()


@pytest.mark.parametrize("setting", ["N=5", "N_c=5", "L=5", "seed=5", "batches=grid"])
def test_a_resumed_run_keeps_its_problem(setting, tmp_path):
    with pytest.raises(RunError, match=f"Cannot resume with {setting}"):
        train(config(setting, f"resume='{FIXTURES / 'v1' / 'sgd.ckpt'}'"), tmp_path)


def test_a_pickled_module_of_version_1_keeps_its_batches():
    module = torch.load(FIXTURES / "v1" / "pickles" / "BindingModule.pt", weights_only=False)
    assert module._recipe.batches == "bundles"


@pytest.mark.parametrize(
    ("setting", "stored"),
    [
        ("batch_size=64", {"batch_size": 64, "optimizer.lr": 0.0075}),
        ("optimizer.lr=0.02", {"batch_size": 256, "optimizer.lr": 0.02}),
    ],
)
def test_a_batch_size_or_rate_keeps_its_meaning_for_bundles(setting, stored, tmp_path):
    result = train(config("steps=1", setting), tmp_path, verbose=False)
    settings = torch.load(tmp_path / "last.ckpt", weights_only=True)["torch_vsa"]["settings"]
    assert result["batches"] == "bundles"
    assert {key: settings[key] for key in stored} == pytest.approx(stored)


def test_ranks_and_steps_draw_different_batches():
    module, batches = BindingModule(vsa.LearnableQuadraticBind(4), batch_size=10), []
    for step, rank in [(0, 0), (0, 1), (1, 0), (0, 0)]:
        place = {"global_step": step, "global_rank": rank, "world_size": 2}
        module.trainer = SimpleNamespace(overfit_batches=0, accumulate_grad_batches=1, **place)
        batches.append(module._draw(step)[0])
    assert batches[0].shape == (5, 1, 4)
    assert [torch.equal(batch, batches[0]) for batch in batches] == [True, False, False, True]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("dim", "pairs", "loss", "error"), [(4, 2, "exact", 0.6), (8, 5, "sampled", 17 / 21)]
)
def test_the_module_under_a_trainer_of_ones_own(dim, pairs, loss, error):
    module = BindingModule(vsa.LearnableQuadraticBind(dim), pairs, loss=loss, steps=400)
    trainer = lightning.Trainer(barebones=True, accelerator="cpu")
    trainer.fit(module)
    assert trainer.global_step == 400
    assert module.errors() == pytest.approx((error, error), abs=5e-4)


def fit(module, max_steps, start=None):
    trainer = lightning.Trainer(barebones=True, accelerator="cpu", max_steps=max_steps)
    trainer.fit(module, ckpt_path=start)
    return trainer


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_version_1", [True, False])
def test_a_checkpoint_of_ones_own_trainer_continues_on_its_batches(is_version_1, tmp_path):
    batches, path = "bundles" if is_version_1 else "grid", tmp_path / "own.ckpt"
    whole = BindingModule(vsa.LearnableQuadraticBind(4), 3, batches=batches)
    fit(whole, 3).save_checkpoint(path)
    contents = torch.load(path, weights_only=True) | {"global_step": whole.steps - 5}
    progress = contents["loops"]["fit_loop"]["epoch_loop.automatic_optimization.optim_progress"]
    progress["optimizer"]["step"]["total"]["completed"] = whole.steps - 5
    if is_version_1:
        del contents["torch_vsa_batches"]
    torch.save(contents, path)
    fit(whole, whole.steps, path)
    resumed = BindingModule(vsa.LearnableQuadraticBind(4), 3)
    assert fit(resumed, resumed.steps, path).global_step == whole.steps == resumed.steps
    assert_close(resumed.layer.tensors(), whole.layer.tensors(), rtol=0, atol=0)


def test_the_rate_stays_zero_past_the_end():
    module = BindingModule(vsa.LearnableQuadraticBind(4), steps=100)
    assert module._recipe.rate(400) == 0


def test_a_reused_directory_keeps_the_earlier_run_apart(tmp_path):
    train(config("N=4", "method=fixed_point"), tmp_path, verbose=False)
    with pytest.raises(RunError, match="diverged"):
        train(config("N=5", "steps=9", "optimizer.lr=1e4"), tmp_path, verbose=False)
    assert not (tmp_path / "binding.pt").exists()
    (earlier,) = tmp_path.glob("before-*")
    assert vsa.load(earlier / "binding.pt").dim == 4


def test_a_resumed_solver_stops_where_an_unbroken_one_does(tmp_path):
    settings = "N=4", "method=fixed_point"
    whole = train(config(*settings), tmp_path / "whole", verbose=False)
    train(config(*settings, f"steps={whole['steps'] - 3}"), tmp_path, verbose=False)
    rest = train(config(f"resume='{tmp_path}'", "steps=1000"), tmp_path, verbose=False)
    assert (rest["steps"], rest["error_a"]) == (whole["steps"], whole["error_a"])


def test_the_callers_device_and_autocast_do_not_affect_a_run(tmp_path):
    cfg = config("N=4", "steps=5")
    expected = train(cfg, tmp_path, verbose=False)
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        found = train(cfg, tmp_path, verbose=False)
    assert found | {"seconds": 0} == expected | {"seconds": 0}


@pytest.mark.parametrize("preset", ["experiment=sweep_L", "experiment=sweep_N_c"])
def test_a_preset_leaves_the_size_to_a_file(preset):
    sizes = [config(preset, *more).N for more in ([], ["N=8"], ["data=vectors"])]
    assert sizes == [48, 8, None]
