"""Custom experiments on the command line: module=, init= and N_c=2N."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.training import RunError, config, train

CUT = "+trainer.fast_dev_run=4"


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch, short_reports):
    monkeypatch.chdir(tmp_path)


def run(line, directory="run"):
    return train(config(*line.split()), directory, verbose=False)


def tensors_in(directory):
    return vsa.load(f"{directory}/binding.pt").tensors()


def test_a_subclass_gets_its_arguments():
    line = "N=4 steps=40 module=my_questions.Decayed"
    run("N=4 steps=40", "base"), run(line, "plain")
    result = run(f"{line} +module_args.strength=10", "decayed")
    assert_close(tensors_in("plain"), tensors_in("base"), rtol=0, atol=0)
    assert tensors_in("decayed")[0].norm() < 0.5 * tensors_in("base")[0].norm()
    assert (result["module"], result["module_args.strength"]) == ("my_questions.Decayed", 10)


def test_the_report_measures_the_baselines_on_the_subclasss_own_pairs():
    result = run("N=8 steps=300 module=my_questions.Signs")
    assert (result["batches"], result["plateau"]) == ("bundles", None)
    # Keys of one length unbind exactly. On Gaussian pairs, no error is below 0.2.
    assert result["octonion"] < 1e-6
    assert result["error_a"] < 0.1


@pytest.mark.parametrize("name", ["Signs", "Noisy"])
def test_resuming_asks_for_the_class_again_and_repeats_the_run(name, no_baselines):
    module, state = f"module=my_questions.{name}", torch.get_rng_state()
    whole = run(f"N=4 steps=12 {module}", "whole")
    assert torch.equal(state, torch.get_rng_state())
    assert ("layer overrides binding" in str(whole["caveats"])) == (name == "Noisy")
    run(f"N=4 steps=12 {module} {CUT}", "cut")
    with pytest.raises(RunError, match=f"add {module}"):
        run("resume=cut")
    with pytest.raises(RunError, match="Cannot resume with module="):
        run("resume=cut module=my_questions.Decayed")
    assert run(f"resume=cut {module}")["error_a"] == whole["error_a"]
    assert_close(tensors_in("run"), tensors_in("whole"), rtol=0, atol=0)


def test_a_class_is_found_in_the_working_directory_and_never_through_a_checkpoint(command):
    source = "from my_questions import Decayed as Mine\nopen('imported', 'w').close()\n"
    Path("local_file.py").write_text(source)
    path = list(sys.path)
    assert command(f"-m N=4 steps=6 module=local_file.Mine hydra.sweep.dir=s {CUT}") is None
    assert sys.path == path
    del sys.modules["local_file"]
    Path("imported").unlink()
    for place in ("s/0", "s"):
        assert "module=local_file.Mine" in command(f"resume={place}")
    assert not Path("imported").exists()
    assert command("resume=s module=local_file.Mine") is None
    assert json.loads(Path("s/0/result.json").read_text())["steps"] == 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("module=nowhere.Mine", "Cannot import module=nowhere.Mine"),
        ("module=my_questions.Absent", "Cannot import"),
        ("module=my_questions.NoisyBind", "not a subclass"),
        ("module=my_questions.Narrow", r"\*\*options"),
        ("module=my_questions.Signs +module_args.colour=1", "colour"),
        ("module=my_questions.Signs batches=grid", "would ignore Signs.sample"),
        ("module=my_questions.Noisy N_c=2N", "has N_c=4, but the run has N_c=8"),
        ("module=my_questions.Signs method=fixed_point", "Leave out method or module"),
        ("+module_args.strength=1", "Name it"),
        ("init=nowhere.pt", "no layer file"),
        ("init=wide.pt", "Pass N=8"),
        ("init=start.pt module=my_questions.Noisy", "replaces the layer"),
        ("N_c=N/3", "not a whole number"),
        ("N_c=2M", "a multiple of N such as 2N"),
    ],
)
def test_what_cannot_work_is_refused(line, message):
    vsa.save(vsa.OctonionBind(8), "wide.pt")
    vsa.save(vsa.OctonionBind(4), "start.pt")
    with pytest.raises(RunError, match=message):
        run(f"N=4 steps=2 {line}")


def test_a_fault_in_a_subclass_keeps_its_traceback(command):
    assert "in penalty" in command("N=4 module=my_questions.Broken")


@pytest.mark.parametrize(
    ("layer", "more", "layout"),
    [
        (vsa.OctonionBind(8), "", (8, 8, None, False)),
        (vsa.OctonionBind(16, 32), "block=16 tied=true N_c=2N", (16, 32, 16, True)),
        (vsa.LearnableQuadraticBind(6, block=4, tied=True), "", (6, 6, 4, True)),
        (vsa.LearnableQuadraticBind(6, block=4, tied="QR"), "", (6, 6, 4, "QR")),
        (vsa.LearnableQuadraticBind(6, block=4).frozen(), "", (6, 6, 4, False)),
        (vsa.LearnableQuadraticBind(6, block=4), "block=null", (6, 6, None, False)),
    ],
)
def test_init_gives_the_start_and_the_shape(layer, more, layout):
    vsa.save(layer, "start.pt")
    result = run(f"init=start.pt steps=1 optimizer.lr=1e-9 {more}")
    assert tuple(result[key] for key in ("N", "N_c", "block", "tied")) == layout
    assert_close(tensors_in("run"), layer.tensors())
    Path("start.pt").unlink()
    assert run("resume=run steps=2", "more")["steps"] == 2


def test_the_solver_starts_from_init():
    vsa.save(vsa.OctonionBind(8), "start.pt")
    assert run("init=start.pt method=fixed_point steps=1")["error_a"] == pytest.approx(
        0.2, abs=1e-4
    )


def test_init_on_vectors_takes_a_layer_in_either_units(no_baselines):
    np.save("rows.npy", 50 * torch.randn(2000, 8))
    data = "data=vectors data.path=rows.npy"
    vsa.save(vsa.OctonionBind(8, scale="mmse"), "start.pt")
    first = run(f"{data} init=start.pt steps=1 optimizer.lr=1e-9", "first")
    second = run(f"{data} init=first steps=1 optimizer.lr=1e-9")
    assert (first["error_a"], first["error_b"]) == pytest.approx((0.2, 0.2), abs=0.02)
    assert second["error_b"] == pytest.approx(first["error_b"], rel=1e-4)


@pytest.mark.parametrize(("value", "size"), [("N", 4), ("2N", 8), ("1.5N", 6), ("N/2", 2)])
def test_the_bundles_size_as_a_multiple(value, size):
    assert run(f"N=4 N_c={value} steps=1")["N_c"] == size
    assert run(f"resume=run N_c={value}", "again")["N_c"] == size
