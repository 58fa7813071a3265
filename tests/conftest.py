import functools
import gc
import logging
import os
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from hypothesis import settings

from torch_vsa.kernels import _compiled

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Two workers share two cores.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_num_threads(1)

# Tracers make millions of small objects, and each full collection visits all of torch.
gc.set_threshold(50_000, 20, 100)
# pytest listens to loggers that do not propagate, and torch then describes every graph to this one.
logging.getLogger("torch.__trace").propagate = True
# Skips Inductor's trial builds. It still asks the CPU which instructions it has.
os.environ["TORCHINDUCTOR_VEC_ISA_OK"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    yield
    _compiled.select()
    torch.set_num_threads(1)
    HydraConfig.instance().cfg = None  # --help leaves it set, and later paths would follow it.


@pytest.fixture(params=["compiled", "portable"])
def kernel(request):
    if request.param == "portable":
        _compiled.select("portable")
    elif _compiled.native is None:
        pytest.skip("the C extension was not built")


@pytest.fixture
def no_pictures(monkeypatch):
    """Skips the plots and the block analysis, which take most of a short training run's time."""
    for name in ("_plots.plot_curve", "block_structure"):
        monkeypatch.setattr(f"torch_vsa.training._reports._report.{name}", lambda *_: None)


@pytest.fixture
def no_baselines(monkeypatch):
    """Skips the baselines. On a user's vectors, fitting them takes longer than a short run."""
    monkeypatch.setattr("torch_vsa.training._reports._report.baselines", lambda *_: {})


@pytest.fixture
def short_reports(monkeypatch, no_pictures):
    """Fits the baselines in fewer steps, for tests that need them."""
    monkeypatch.setattr("torch_vsa.training._reports._baselines._FIT_STEPS", 40)


@pytest.fixture(scope="session")
def one_onnx_registry():
    """torch would translate all of its operators anew for each export."""
    from torch.onnx._internal.exporter._registration import ONNXRegistry

    with pytest.MonkeyPatch.context() as patch:
        shared = staticmethod(functools.cache(ONNXRegistry.from_torchlib))
        patch.setattr(ONNXRegistry, "from_torchlib", shared)
        yield


@pytest.fixture
def script(tmp_path):
    """Runs a script of the repository, or Python's own flags, in an empty directory."""

    def run(first, *arguments, status=0, **environment):
        first = first if first.startswith("-") else ROOT / first
        done = subprocess.run(
            [sys.executable, first, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs an example as a script and gives its output, without importing torch all over again."""

    def run(name, *arguments):
        path = ROOT / "examples" / f"{name}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        with torch.enable_grad(), warnings.catch_warnings():  # Both restore what it may set.
            runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs train.py's command in this process, and returns its error message, if any."""
    from torch_vsa.training import cli

    def run(line):
        monkeypatch.setattr(sys, "argv", ["train.py", *shlex.split(line)])
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        try:
            cli.main()
        except SystemExit as stop:
            if stop.code == 0:
                return None
            return stop.code if isinstance(stop.code, str) else capsys.readouterr().err.strip()
        return None

    return run


def peak_bytes(profile):
    """The most that torch held at once, in a profile that was taken with profile_memory=True."""
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return torch.tensor(changes).cumsum(0).max()


class RunsCode:
    """Makes a directory if it is ever unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)
