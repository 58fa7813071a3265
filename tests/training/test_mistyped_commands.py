"""A mistaken command gets one line, and the advice in that line works."""

import csv
import json
import math
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_vsa as vsa
from torch_vsa.training import BindingModule, RunError, cli, config, train
from torch_vsa.training._reports import _baselines, _report
from torch_vsa.training._run._tracker import RunTracker


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch, no_pictures, no_baselines):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", torch.randn(50, 2))


TYPOS = [
    ("n=4", "N=4"),
    ("+n=4", "N=4"),
    ("+N=4", "N=4"),
    ("--L 3", "L=3"),
    ("--batch-size=8", "batch_size=8"),
    ("--tied", "tied=true"),
    ("L = 3", "L=3"),
    ("lr=0.01", "optimizer.lr=0.01"),
    ("data=x.npy", "data=vectors data.path=x.npy"),
    ("path=x.npy", "data=vectors data.path=x.npy"),
    ("trainer.devics=1", "trainer.devices=1"),
    ("trainer.max_epochs=1", "+trainer.max_epochs=1"),
    ("N=4, L=3", "N=4"),
    ("L=3,seed=1", "L=3 seed=1"),
    ("'L=3, seed=1'", "L=3 seed=1"),
    ("block=none", "block=null"),
    ("batch_size=None", "batch_size=null"),
    ("device=cpu", "trainer.accelerator=cpu"),
    ("logger=csv", "trainer.logger=csv"),
]


@pytest.mark.parametrize(("typo", "fix"), TYPOS)
def test_a_typo_gets_its_fix(typo, fix, command):
    complaint = command(f"steps=1 {typo}")
    assert re.fullmatch(rf"Error: .* Did you mean {re.escape(fix)}\?", complaint)


def test_the_fixes_work(command):
    fixes = " ".join(dict.fromkeys(fix for _, fix in TYPOS if fix != "N=4"))
    assert command(f"steps=1 {fixes}") is command("steps=1 N=4") is None


@pytest.mark.parametrize(
    ("line", "advice", "fixed"),
    [
        ("data.path=x.npy", "only read with data=vectors", "data.path=x.npy data=vectors"),
        ("L=1,2", "Put -m before", "-m L=1,2"),
        ("L=1 -m seed=1", "Put flags such as -m before", "-m L=1 seed=1"),
        ("optimizer=adamw", "Choose from adam, sgd", "optimizer=sgd"),
        ("--colour", "--help lists", ""),
        ("hydra.run.dir=x.npy/a", "another hydra.run.dir=", "hydra.run.dir=a"),
        ("-m hydra.sweep.dir=x.npy/a", "another hydra.sweep.dir=", "-m hydra.sweep.dir=a"),
        ("-m L=1, 2", "Did you mean -m L=1,2?", "-m L=1,2"),
        ("device=cuda", "Did you mean trainer=gpu?", ""),
        ("--device cuda:1", "trainer=gpu 'trainer.devices=[1]'", ""),
        ("gpus=2", "trainer=gpu trainer.devices=2", ""),
        ("trainer.devices=cuda", "Pass trainer=gpu", ""),
        ("trainer.logger=wandb", "Pass trainer.logger=csv", "trainer.logger=csv"),
        ("solver=exact", "method=fixed_point solver=exact", "N=4 method=fixed_point solver=exact"),
        ("solver=fast", "no effect on gradient descent", "method=sgd solver=exact"),
        ("'~seed'", "Leave out the ~", ""),
        ("+trainer.default_root_dir=a", "hydra.run.dir=a instead", "hydra.run.dir=a"),
    ],
)
def test_other_mistakes(line, advice, fixed, command):
    complaint = command(f"{line} steps=1")
    assert advice in complaint
    assert "\n" not in complaint
    assert not fixed or command(f"{fixed} steps=1") is None


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("+trainer.max_steps=5", "Pass steps=5"),
        ("+trainer.max_epochs=0", "Pass steps=1"),
        ("+trainer.limit_train_batches=0", "Pass steps=1"),
        ("+trainer.max_time=00:00:00:00", "Pass steps=1"),
        ("+trainer.limit_train_batches=0.5", "an int"),
        ("+trainer.accumulate_grad_batches=2", "Raise batch_size"),
        ("+trainer.enable_checkpointing=true", "Leave out"),
        ("+trainer.callbacks=[]", "Leave out"),
        ("trainer.num_nodes=2", "srun or torchrun"),
        *(
            (f"trainer.strategy={strategy}", "Pass trainer.strategy=ddp ")
            for strategy in (
                *("ddp_spawn", "ddp_notebook", "fsdp", "deepspeed_stage_3"),
                "{_target_:lightning.pytorch.strategies.ModelParallelStrategy}",
                "{_target_:lightning.pytorch.strategies.DDPStrategy,start_method:spawn}",
            )
        ),
    ],
)
def test_options_that_cannot_work_are_refused_before_training(
    option, advice, tmp_path, monkeypatch
):
    monkeypatch.delenv("MASTER_PORT", raising=False)
    with pytest.raises(RunError, match=advice):
        train(config("N=4", "steps=5", "checkpoint_every=1", option), "run", verbose=False)
    assert list((tmp_path / "run").iterdir()) == []


@pytest.mark.parametrize(
    "options",
    [
        "+trainer.limit_train_batches=2",
        "+trainer.enable_progress_bar=false +trainer.enable_checkpointing=false",
        "+trainer.plugins={_target_:lightning.pytorch.plugins.environments.LightningEnvironment}",
        "trainer.precision=bf16-mixed +trainer.gradient_clip_val=100",
    ],
)
def test_options_that_work(options):
    plain = train(config("N=4", "steps=5"), "plain", verbose=False)
    result = train(config("N=4", "steps=5", *options.split()), "run", verbose=False)
    assert result["steps"] == 5
    assert result["error_a"] == pytest.approx(plain["error_a"], abs=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        "steps=30 optimizer.lr=1000",
        "steps=30 optimizer.lr=1000 batches=grid",
        "steps=30 optimizer=sgd optimizer.lr=99",
        "block=2 N_c=7",
        "block=2 N_b=3",
    ],
)
def test_the_setting_that_an_error_names_makes_the_run_work(settings):
    settings = ["N=4", "steps=3", *settings.split()]
    with pytest.raises(RunError) as caught:
        train(config(*settings), "run", verbose=False)
    fix = re.search(r"(?:Try|Pass) ([^,]+)", str(caught.value))[1].split()
    assert train(config(*settings, *fix), "run", verbose=False)["error_a"] < 1


@pytest.mark.parametrize(
    ("settings", "culprit", "advice"),
    [
        ("data=vectors data.path=x.npy", "N=8", "Leave N out"),
        ("data=vectors data.path=x.npy", "loss=exact", "Leave them out"),
        ("N=4 method=fixed_point", "tied=true", "Leave out tied"),
        ("N=4 method=fixed_point", "trainer=ddp", "Leave out trainer"),
    ],
)
def test_leaving_out_what_an_error_names_makes_the_run_work(settings, culprit, advice, command):
    assert advice in command(f"steps=1 {settings} {culprit}")
    assert command(f"steps=1 {settings}") is None


def test_advice_on_a_file_of_several_matrices(command):
    torch.save({"words": torch.randn(50, 2), "roles": torch.randn(50, 2)}, "x.pt")
    line = "steps=1 data=vectors data.path=x.pt data.keys=x.pt"
    for name in ("words", "roles"):
        line += " " + re.search(r"(\S+=)NAME: words, roles", command(line))[1] + name
    assert command(line) is None


def test_advice_on_resuming(command):
    np.save("wider.npy", torch.randn(50, 3))
    assert command("data=vectors data.path=x.npy L=2 steps=3 hydra.run.dir=a") is None
    assert "Pass steps=3 or more" in command("resume=a steps=2")
    assert "Cannot resume with L=1" in command("resume=a L=1")  # Typed, although it is the default.
    assert "Leave optimizer out" in command("resume=a optimizer=sgd")
    assert "Pass the same files" in command("resume=a data=vectors data.path=wider.npy")
    assert command("resume=a steps=3 data=vectors data.path=x.npy") is None


@pytest.mark.parametrize(
    "limit", ["+trainer.fast_dev_run=3", "+trainer.max_epochs=1 +trainer.limit_train_batches=3"]
)
def test_a_run_that_a_limit_cuts_short_says_how_to_finish(limit, command, capsys, tmp_path):
    assert command(f"N=4 steps=8 {limit} hydra.run.dir=a") is None
    fix = re.search(r"after 3 of 8 steps. Continue with (.*)", capsys.readouterr().out)[1]
    assert command(f"{fix} hydra.run.dir=b") is None
    assert command("N=4 steps=8 hydra.run.dir=whole") is None
    assert "limits" not in capsys.readouterr().out
    resumed, whole = (vsa.load(tmp_path / name / "binding.pt").P for name in ("b", "whole"))
    assert torch.equal(resumed, whole)


def test_a_run_on_the_plateau_says_what_to_change(command, capsys, monkeypatch):
    monkeypatch.setattr(_report, "baselines", _baselines.baselines)
    assert command("N=8 L=3 steps=10") is None
    fix = re.search(r"on a plateau.* Try (steps=\d+)", capsys.readouterr().out)[1]
    assert command(f"N=8 L=3 {fix}") is None
    assert "on a plateau" not in capsys.readouterr().out
    assert command("L=3 steps=30 optimizer.lr=1e-5") is None
    assert "Leave out batch_size and optimizer.lr" in capsys.readouterr().out
    assert command("L=3 steps=30 block=4") is None  # No number of steps makes these octonions.
    assert "on a plateau" not in capsys.readouterr().out


def test_the_solver_gets_advice_that_can_help(command, capsys, monkeypatch):
    monkeypatch.setattr(_report, "baselines", _baselines.baselines)
    assert command("N=9 method=fixed_point") is None
    advice = capsys.readouterr().out
    assert "seed" not in advice
    assert re.search("8 does not divide N.*N=16.*solver=joint", advice)
    assert command("N=8 method=fixed_point steps=2") is None
    assert "Try steps=4" in capsys.readouterr().out


def test_a_named_logger_writes_into_the_run(command):
    assert command("N=4 steps=3 trainer.logger=csv hydra.run.dir=a") is None
    (path,) = Path("a").glob("lightning_logs/*/metrics.csv")
    assert {"loss", "lr", "error_a", "error_b"} <= set(path.read_text().splitlines()[0].split(","))


def test_resuming_says_where_it_writes(command, capsys, tmp_path):
    assert command("N=4 steps=2 hydra.run.dir=a") is command("resume=a steps=3") is None
    (new,) = tmp_path.glob("outputs/*/*")
    assert f"stays as it is, and this one writes to {new}\n" in capsys.readouterr().out


def test_ctrl_c_says_how_to_continue(command, monkeypatch, capsys):
    settings, add = "N=6 L=2 steps=20 checkpoint_every=5", RunTracker.add

    def add_and_interrupt(state, step, errors):
        if step == 12:
            signal.default_int_handler(signal.SIGINT, None)
        return add(state, step, errors)

    with monkeypatch.context() as patch:
        patch.setattr(RunTracker, "add", add_and_interrupt)
        patch.setattr(sys, "argv", ["train.py", *settings.split()])
        patch.setenv("HYDRA_FULL_ERROR", "0")
        with pytest.raises(SystemExit, match="130"):
            cli.main()
    fix = re.search("Interrupted. Continue with: python train.py (.*)", capsys.readouterr().err)[1]
    assert command(fix) is command(f"{settings} hydra.run.dir=b") is None
    assert "from step 10, in place" in capsys.readouterr().out
    (run,) = Path("outputs").glob("*/*")
    assert list(run.glob("before-*")) == []
    assert torch.equal(vsa.load(run / "binding.pt").P, vsa.load("b/binding.pt").P)


def test_help_fits_a_screen_and_names_every_key(command, capsys):
    command("--help")
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 24
    assert [key for key in config() if f"{key}=" not in text] == []


@pytest.mark.parametrize("key", ["N", "L", "N_c"])
def test_ready_sweeps_refuse_ddp_for_each_run(key, command, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    assert "runs failed" in command(f"experiment=sweep_{key} trainer=ddp hydra.sweep.dir=s")
    rows = list(csv.DictReader((tmp_path / "s" / "summary.csv").read_text().splitlines()))
    assert len({row[key] for row in rows}) == len(rows) >= 4
    assert all("cannot be part of a multirun" in row["message"] for row in rows)


def test_awkward_paths(command, tmp_path):
    name = "données d'été (v2), a=b.npy"
    np.save(name, torch.randn(50, 2))
    assert command(f'data=vectors "data.path={name}" steps=5 "hydra.run.dir=résultat 1"') is None
    assert json.loads((tmp_path / "résultat 1" / "result.json").read_text())["N"] == 2


def test_advice_on_sizes():
    with pytest.raises(RunError, match="Use solver=fast"):
        train(config("N=200", "method=fixed_point", "solver=exact"), "run")
    with pytest.raises(RunError, match=r"Lower one of them\.$"):  # block=8 would not help.
        train(config("L=100000000000", "batches=bundles"), "run")


def test_advice_on_a_fixed_layer():
    with pytest.raises(TypeError, match="from_binding"):
        BindingModule(vsa.OctonionBind(8))
    module = BindingModule(vsa.LearnableQuadraticBind.from_binding(vsa.OctonionBind(8)))
    assert module.errors() == pytest.approx((0.25, 0.25))


def test_a_sweeper_gets_the_mean_error(command, monkeypatch, tmp_path):
    job, returned = cli._job, []
    monkeypatch.setattr(cli, "_job", lambda cfg: returned.append(job(cfg)))
    assert "1 of 2 runs failed" in command("-m N=4 L=2,0 steps=3 hydra.sweep.dir=s")
    result = json.loads((tmp_path / "s" / "0" / "result.json").read_text())
    assert returned == [(result["error_a"] + result["error_b"]) / 2, math.inf]


def test_a_search_with_optuna(command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = "hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweep.dir=s"
    assert command(f"-m {sweeper} N=4 steps=5 'optimizer.lr=interval(0.001,0.1)'") is None
    results = [json.loads(path.read_text()) for path in tmp_path.glob("s/*/result.json")]
    best = min((result["error_a"] + result["error_b"]) / 2 for result in results)
    assert f"best_value: {best}" in (tmp_path / "s" / "optimization_results.yaml").read_text()
