"""Runs under SLURM and submitit, simulated with environment variables, signals and scripts."""

import os
import shutil
import signal

import pytest
import torch
from conftest import ROOT
from forked import python, status, wait_for

import torch_vsa as vsa
from torch_vsa.training import RunError, config, train
from torch_vsa.training._run._tracker import RunTracker

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SLURM's signals")

SETTINGS = "N=4", "steps=12", "checkpoint_every=100"


@pytest.fixture(autouse=True)
def requeued(tmp_path, monkeypatch, no_pictures):
    """Makes this process SLURM's job 41. Returns what scontrol has been asked so far."""
    variables = {"JOB_ID": 41, "JOB_NAME": "x", "NTASKS": 1, "NODELIST": "127.0.0.1"}
    for name, value in (variables | dict.fromkeys(["PROCID", "LOCALID", "NODEID"], 0)).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    scontrol, log = tmp_path / "scontrol", tmp_path / "scontrol.log"
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> "{log}"\nexit ${{REFUSE:-0}}\n')
    scontrol.chmod(0o755)
    log.touch()
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    return lambda: log.read_text().splitlines()


def run(directory, *overrides):
    return train(config(*SETTINGS, *overrides), directory)


def run_until(number, directory, *overrides):
    """Sends this process a signal during step 5."""
    add = RunTracker.add

    def add_and_signal(state, step, errors):
        if step == 5:
            signal.raise_signal(number)
        return add(state, step, errors)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunTracker, "add", add_and_signal)
        return run(directory, *overrides)


def assert_same_layer(*directories):
    layers = [vsa.load(f"{directory}/binding.pt").tensors() for directory in directories]
    torch.testing.assert_close(*layers, rtol=0, atol=0)


def test_lightnings_own_checkpoints_are_not_picked_up(tmp_path):
    run("other")
    (tmp_path / "mine").mkdir()
    shutil.copy("other/last.ckpt", "mine/hpc_ckpt_1.ckpt")
    run("mine", "seed=3")
    run("clean", "seed=3")
    assert_same_layer("mine", "clean")
    assert len(list(tmp_path.glob("mine/before-*/hpc_ckpt_1.ckpt"))) == 1


@pytest.mark.parametrize("method", ["method=sgd", "method=fixed_point"])
@pytest.mark.parametrize(
    ("number", "outcome", "calls", "first", "second"),
    [
        (signal.SIGUSR1, SystemExit, ["requeue 41"], "run", "run"),
        (signal.SIGTERM, KeyboardInterrupt, [], "2026-01-05/23-59-00-0", "2026-01-06/00-10-00-0"),
    ],
)
def test_a_requeued_job_continues(
    method, number, outcome, calls, first, second, requeued, monkeypatch, capsys
):
    with pytest.raises(outcome):
        run_until(number, first, method)
    assert requeued() == calls
    assert signal.getsignal(number) == signal.SIG_DFL
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    run(second, method)
    assert "last.ckpt from step 5" in capsys.readouterr().out
    run("whole", method)
    assert_same_layer(second, "whole")


@pytest.mark.parametrize(
    "variables", [{}, {"SLURM_RESTART_COUNT": "1", "SLURM_JOB_ID": "42"}], ids=["again", "other"]
)
def test_only_a_requeue_of_the_same_job_continues(variables, monkeypatch, capsys):
    run("run")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    run("run")
    assert "Requeued" not in capsys.readouterr().out


@pytest.mark.parametrize("change", ["seed=3", "steps=13", "+trainer.max_epochs=1"])
def test_a_requeued_job_checks_its_settings(change, monkeypatch, capsys):
    run("10-00-00")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with pytest.raises(RunError, match=f"requeued with {change.lstrip('+')}"):
        run("10-00-00", change)
    run("11-00-00", change)  # Another run of the same job.
    assert "Requeued" not in capsys.readouterr().out


def test_a_requeued_job_prefers_its_own_checkpoint_to_the_one_it_resumed(monkeypatch, capsys):
    run("start", "steps=2")
    with pytest.raises(KeyboardInterrupt):
        run_until(signal.SIGTERM, "run", "resume=start")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert run("run", "resume=start")["steps"] == 12
    assert "from step 5" in capsys.readouterr().out


@pytest.mark.parametrize("second", ["10-00-00", "11-00-00"])
def test_a_job_that_wrote_version_1_continues_on_bundles(second, monkeypatch, capsys):
    with pytest.raises(KeyboardInterrupt):
        run_until(signal.SIGTERM, "10-00-00", "batches=bundles")
    contents = torch.load("10-00-00/last.ckpt", weights_only=True)
    ours = contents["torch_vsa"]
    del ours["settings"]["batches"], ours["job"]["run"]["batches"], contents["torch_vsa_batches"]
    torch.save(contents, "10-00-00/last.ckpt")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    for step in (5, 12):
        run(second)
        assert f"last.ckpt from step {step}" in capsys.readouterr().out
    run("whole", "batches=bundles")
    assert_same_layer(second, "whole")


def test_a_requeued_grid_leaves_its_jobs_bundles_alone(monkeypatch):
    run("10-00-00", "batches=bundles")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert run("11-00-00")["batches"] == "grid"


def test_a_refused_requeue_leaves_a_checkpoint(requeued, monkeypatch, capsys):
    for name, value in {"REFUSE": 1, "SLURM_ARRAY_JOB_ID": 40, "SLURM_ARRAY_TASK_ID": 1}.items():
        monkeypatch.setenv(name, str(value))
    clipped = "+trainer.gradient_clip_val=0.01"
    with pytest.raises(KeyboardInterrupt):
        run_until(signal.SIGUSR1, "run", clipped)
    assert requeued() == ["requeue 40_1"]
    assert "could not be requeued" in capsys.readouterr().err
    train(config("resume=run"), "run")
    run("whole", clipped)
    assert_same_layer("run", "whole")


def test_submitit_requeues_a_run_of_a_sweep(tmp_path, monkeypatch, capfd):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    # sbatch queues nothing. The test starts the job, as often as SLURM would.
    for tool, output in {"sbatch": "Submitted batch job 41", "srun": "", "sacct": ""}.items():
        (tmp_path / tool).write_text(f"#!/bin/sh\necho {output}\n")
        (tmp_path / tool).chmod(0o755)
    settings = "N=4", "steps=150", "checkpoint_every=20"
    launcher = "hydra/launcher=submitit_slurm", "hydra.launcher.max_num_timeout=1"
    job = "-m", "submitit.core._submit", tmp_path / "s" / ".submitit" / "%j"
    with python(ROOT / "train.py", "-m", *settings, *launcher, "hydra.sweep.dir=s") as sweep:
        wait_for("s/.submitit/41/41_submitted.pkl", sweep)
        monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
        with python(*job) as first:
            wait_for("s/0/last.ckpt", first)
            os.kill(first.pid, signal.SIGTERM)  # submitit ignores this one.
            os.kill(first.pid, signal.SIGUSR2)
            assert status(first) == 255
        assert (tmp_path / "scontrol.log").read_text() == "requeue 41\n"
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        with python(*job) as second:
            assert status(second) == status(sweep) == 0
    assert "Requeued: continuing" in capfd.readouterr().out
    train(config(*settings), "whole")
    assert_same_layer("s/0", "whole")
