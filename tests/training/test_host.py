"""`config` and `train` inside somebody else's program, which they must leave as it was."""

import os
import sys
from pathlib import Path

import hydra
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime

from torch_vsa.training import config, train

pytestmark = pytest.mark.usefixtures("no_pictures")


def process_state():
    return (
        (hydra.version.getbase(), JobRuntime().get("name"), GlobalHydra.instance().hydra),
        torch.are_deterministic_algorithms_enabled(),
        torch.backends.cudnn.benchmark,
        torch.is_grad_enabled(),
        torch.distributed.is_initialized(),
        torch.get_rng_state().tolist(),
        os.environ.get("CUBLAS_WORKSPACE_CONFIG"),
    )


def test_inside_a_hydra_application(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(sys, "argv", ["host.py", "+seed=9", "+L=1", "hydra.job.chdir=true"])
    found = []

    @hydra.main(str(tmp_path), version_base="1.2")
    @torch.no_grad()
    def host(_):
        before = process_state()
        options = "+trainer.deterministic=warn", "+trainer.benchmark=true"
        train(config("N=4", "L=2", "seed=3", "steps=2", *options), "first", verbose=False)
        result = train(config("resume=first", "steps=4"), "second", verbose=False)
        found.extend([result["seed"], result["L"], process_state() == before])

    host()
    assert found == [3, 2, True]


def test_the_callers_process_group_survives(tmp_path):
    store = Path(tmp_path, "store").as_uri()
    torch.distributed.init_process_group("gloo", store, rank=0, world_size=1)
    try:
        train(config("N=4", "steps=2"), tmp_path, verbose=False)
        assert torch.distributed.is_initialized()
    finally:
        torch.distributed.destroy_process_group()
