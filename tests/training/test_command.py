"""train.py as a real process."""

import csv
import json

import numpy as np
import pytest
import torch
from conftest import ROOT
from forked import python, status, wait_for

import torch_vsa as vsa
from torch_vsa.training import config, train
from torch_vsa.training._run._train import _prepare


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)


def result_in(directory):
    return json.loads((directory / "result.json").read_text())


def summary_in(directory):
    assert (directory / "summary.png").exists()
    with (directory / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_headline_run(script, tmp_path):
    done = script("train.py", "L=3")
    assert done.stderr == ""
    assert "octonion       0.6923" in done.stdout
    assert "best formula   0.6923" in done.stdout
    assert "lightning" not in done.stdout.lower()
    (run,) = tmp_path.glob("outputs/*/*")
    files = {"binding.pt", "result.json", "curve.png", "blocks.png", "metrics.csv", "last.ckpt"}
    assert {path.name for path in run.iterdir()} == {".hydra", *files}
    result = result_in(run)
    assert [result["error_a"], result["error_b"]] == pytest.approx([9 / 13] * 2, abs=0.0006)
    assert result["sizes"] == [8, 8]
    assert max(result["hurwitz"]) < 0.2
    assert "Hurwitz equations: {:.3f}, {:.3f}".format(*result["hurwitz"]) in done.stdout


def test_a_mistake_ends_with_one_line(capfd):
    with python(ROOT / "train.py", "L=0") as process:
        assert status(process) == 1
    assert capfd.readouterr() == ("", "Error: L must be at least 1, but got 0.\n")


def test_a_parallel_sweep_survives_a_failed_run(script, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    settings = "N=4", "L=0,2", "method=fixed_point", "hydra.sweep.dir=é s"
    done = script("train.py", "-m", *settings, *launcher, status=1)
    rows = summary_in(tmp_path / "é s")
    assert [(row["L"], row["status"]) for row in rows] == [("0", "failed"), ("2", "ok")]
    assert float(rows[1]["error_a"]) == result_in(tmp_path / "é s" / "1")["error_a"]
    assert set(result_in(tmp_path / "é s" / "1")) <= set(rows[0])
    assert "1 of 2 runs failed" in done.stderr


def test_resuming_after_a_kill_equals_an_unbroken_run(tmp_path, capfd, recwarn):
    settings = "N=6", "L=2", "steps=150", "checkpoint_every=25", "seed=5"
    with python(ROOT / "train.py", *settings, "hydra.run.dir=first") as process:
        wait_for("first/last.ckpt", process)
    assert torch.load(tmp_path / "first" / "last.ckpt", weights_only=True)["global_step"] < 150

    resume = f"resume='{tmp_path / 'first'}'"
    train(config(resume), tmp_path / "rest", verbose=False)
    assert capfd.readouterr().err == ""
    assert [each.message for each in recwarn if issubclass(each.category, UserWarning)] == []
    train(config(*settings), tmp_path / "whole", verbose=False)
    rest, whole = (vsa.load(tmp_path / run / "binding.pt").tensors() for run in ("rest", "whole"))
    torch.testing.assert_close(rest, whole, rtol=0, atol=0)
    assert len({(tmp_path / run / "metrics.csv").read_text() for run in ("rest", "whole")}) == 1


def test_two_processes_continue_the_run_of_one(tmp_path, monkeypatch, capfd):
    settings = "N=8", "L=3", "steps=200"
    train(config(*settings, "+trainer.fast_dev_run=4"), tmp_path / "start", verbose=False)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    with python(ROOT / "train.py", "resume=start", "trainer=ddp") as process:
        assert status(process) == 0
    (run,) = tmp_path.glob("outputs/*/*")
    assert capfd.readouterr().out.count("Results:") == 1
    assert result_in(run)["error_a"] == pytest.approx(9 / 13, abs=0.004)
    # The ranks share one grid, so only rounding sets them apart from one process.
    train(config(*settings), tmp_path / "one", verbose=False)
    both, one = (
        np.loadtxt(each / "metrics.csv", delimiter=",", skiprows=1)
        for each in (run, tmp_path / "one")
    )
    assert both[:10] == pytest.approx(one[:10], abs=1e-4)

    state, _, checkpoint = _prepare(
        config(f"resume='{run}'", "steps=210"), tmp_path / "more", False
    )
    assert (checkpoint.step, state.settings["trainer.devices"]) == (200, 2)
