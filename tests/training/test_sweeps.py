"""Sweeps: their summary, and finishing one that was cut short."""

import csv
import json
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_vsa as vsa
from torch_vsa.training import RunError, config, train
from torch_vsa.training._config._compose import flat_values
from torch_vsa.training._run._tracker import RunTracker


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch, no_pictures, no_baselines):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_vsa.training._reports._plots.plot_summary", lambda *_: None)
    for name, dim in (("a.npy", 2), ("b.npy", 3), ("é (1).npy", 4)):
        np.save(name, torch.randn(30, dim))


def summary(directory="s"):
    return list(csv.DictReader(Path(directory, "summary.csv").read_text().splitlines()))


def files_in(directory):
    return {path: path.stat().st_mtime_ns for path in Path(directory).rglob("*")}


def interrupt(command, line, run):
    """Presses Ctrl-C in step 5 of that run."""
    add = RunTracker.add

    def add_and_interrupt(state, step, errors):
        if (state.directory.name, step) == (run, 5):
            signal.default_int_handler(signal.SIGINT, None)
        return add(state, step, errors)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunTracker, "add", add_and_interrupt)
        return command(line)


def test_the_summary_holds_every_setting_even_of_a_failed_run(command):
    line = "-m N=4 N_c=2N steps=2 optimizer=adam,sgd optimizer.lr=0.01,-1 +trainer.max_epochs=9"
    assert "2 of 4 runs failed" in command(f"{line} hydra.sweep.dir=s")
    found = [
        (row["optimizer"], row["optimizer.lr"], row["trainer.max_epochs"]) for row in summary()
    ]
    assert found == [(name, lr, "9") for name in ("adam", "sgd") for lr in ("0.01", "-1")]
    result = json.loads(Path("s/0/result.json").read_text())
    assert flat_values(config()).keys() <= result.keys() <= summary()[0].keys()
    assert (result["N_c"], result["batch_size"]) == (8, 256)


def test_resuming_a_sweep_finishes_only_what_is_left(command, capsys, monkeypatch):
    line = "-m data=vectors data.path=a.npy,b.npy N_c=N,2N steps=8"
    complaint = interrupt(command, f"{line} hydra.sweep.dir=s", "1")
    fix = re.search("Interrupted. Continue with: python train.py (.*)", complaint)[1]
    assert [row["status"] for row in summary()] == ["ok", "unfinished"]
    finished = files_in("s/0")
    assert command(f"{line} hydra.sweep.dir=whole") is None
    Path("elsewhere").mkdir()
    with monkeypatch.context() as patch:
        patch.chdir("elsewhere")  # The files' paths are relative to where the sweep began.
        assert "Continue with" in interrupt(command, fix, "3")
        assert command(fix) is None
    assert re.search("Finishing 1 of the 4 runs.*step 4, in place", capsys.readouterr().out, re.S)
    assert files_in("s/0") == finished
    for column in ("run", "status", "N", "N_c", "error_a", "overrides"):
        assert [row[column] for row in summary()] == [row[column] for row in summary("whole")]
    Path("s/summary.csv").unlink()
    assert command(fix) is None
    assert "Finishing 0 of the 4 runs" in capsys.readouterr().out
    assert len(summary()) == 4


def test_a_resumed_preset_leaves_out_an_earlier_sweeps_runs(command):
    assert command("-m N=2 steps=1 seed=range(7) hydra.sweep.dir=s") is None
    interrupt(command, "experiment=sweep_L N=2 steps=6 hydra.sweep.dir=s", "2")
    assert command("resume=s") is None
    assert [(row["L"], row["steps"]) for row in summary()] == [(n, "6") for n in "12345"]


def test_a_sweep_with_a_config_of_its_own_needs_that_again(command):
    shutil.copytree(Path(vsa.__file__).parents[1] / "conf", "mine")
    Path("mine/config.yaml").write_text(
        Path("mine/config.yaml").read_text().replace("N: 16", "N: 3")
    )
    flag = f"--config-path={Path('mine').absolute()}"
    assert flag in interrupt(command, f"-m {flag} L=1,2 steps=6 hydra.sweep.dir=s", "0")
    assert "began with N=3" in command("resume=s")
    assert command(f"{flag} resume=s") is None
    assert [row["N"] for row in summary()] == ["3", "3"]


def test_an_object_of_the_trainer_must_be_typed_again(command):
    logger = "'trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}'"
    interrupt(command, f"-m N=2 L=1,2 steps=6 {logger} hydra.sweep.dir=s", "0")
    fix = re.search("If you trust it, pass (.*)", command("resume=s"))[1]
    assert command(f"resume=s {fix}") is None
    assert [row["status"] for row in summary()] == ["ok", "ok"]


def test_a_sweep_is_resumed_as_it_began(command):
    assert command("-m N=2 steps=1 hydra.sweep.dir=s") is None
    for key, value in (("L", "1,2"), ("hydra.sweep.dir", "other")):
        assert command(f"resume=s {key}={value}").endswith(f"Leave out {key}.")
    with pytest.raises(RunError, match="holds a sweep"):
        train(config("resume=s"), "run")


def test_a_search_finishes_the_trials_that_began(command):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = "hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=1"
    interrupt(command, f"-m {sweeper} N=2 steps=6 'L=range(1,9)' hydra.sweep.dir=s", "1")
    assert command("resume=s") is None
    assert [row["status"] for row in summary()] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("line", "sizes"),
    [
        ("hydra.mode=MULTIRUN data.path=a.npy,b.npy", "23"),
        ("-m 'data.path=choice(a.npy,b.npy)'", "23"),
        ("-m 'data.path=a.npy,é (1).npy'", "24"),
        ("-m \"data.path=b.npy,'é (1).npy'\"", "34"),
    ],
)
def test_lists_of_paths(line, sizes, command):
    assert command(f"{line} data=vectors steps=1 hydra.sweep.dir=s") is None
    assert [row["N"] for row in summary()] == list(sizes)


@pytest.mark.parametrize(
    ("typed", "path"),
    [
        ("epoch=0-step=20.ckpt", "epoch=0-step=20.ckpt"),
        (r"epoch\=0.ckpt", "epoch=0.ckpt"),
        ("'a,b'", "a,b"),
        ("007", "007"),
        ("it's (é)", "it's (é)"),
        ("null", None),
    ],
)
def test_config_takes_a_path_as_it_is_typed(typed, path):
    assert config(f"resume={typed}").resume == path
