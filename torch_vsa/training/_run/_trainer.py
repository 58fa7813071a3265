"""Builds the Lightning trainer, and refuses options that do not work with a run."""

import os
import re
from pathlib import Path
from typing import Any

import hydra
import lightning
import torch
from hydra.errors import InstantiationException
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from ..._io._archives import read_plain
from .._config._compose import TRAINER_KEYS
from . import _checkpoints
from ._tracker import RunTracker

_SUPPORTED_STRATEGIES = re.compile(r"auto|single_\w+|ddp(_find_unused_parameters_\w+)?")
_USE_DDP = (
    "this strategy is not supported. A run needs the whole layer in the process that started it, "
    "which rules out sharding, spawning and forking. Pass trainer.strategy=ddp instead."
)


def build_trainer(run: RunTracker, callback: lightning.Callback) -> lightning.Trainer:
    stored = {key: run.settings[f"trainer.{key}"] for key in TRAINER_KEYS}
    arguments: dict[str, Any] = {"enable_progress_bar": False, "enable_model_summary": False}
    try:
        arguments |= hydra.utils.instantiate(run.cfg.trainer, _convert_="all")
    except InstantiationException as error:
        raise ValueError(str(error.__cause__ or error)) from error
    if isinstance(name := arguments.get("logger"), str):
        arguments["logger"] = _named_logger(name, run.directory)
    arguments |= {key: value for key, value in stored.items() if value is not None}
    _check_arguments(arguments)
    plugins = arguments.get("plugins") or []
    ours: dict[str, Any] = {
        "max_steps": run.settings["steps"],
        "callbacks": [callback],
        "plugins": [*(plugins if isinstance(plugins, list) else [plugins]), _AtomicCheckpoints()],
        "default_root_dir": run.directory,
        "enable_checkpointing": False,
    }
    trainer = lightning.Trainer(**arguments | ours)
    _check_strategy(trainer)
    return trainer


def _named_logger(name: str, directory: Path) -> Logger:
    if name == "csv":
        return CSVLogger(directory)
    if name != "tensorboard":
        raise ValueError(
            f"there is no logger called {name}. Pass trainer.logger=csv or tensorboard, "
            "or a class, as in 'trainer.logger={_target_:lightning.pytorch.loggers.WandbLogger}'."
        )
    try:
        return TensorBoardLogger(directory)
    except ModuleNotFoundError:
        raise ValueError("this logger needs a package. Run: pip install tensorboard") from None


def _check_arguments(arguments: dict[str, Any]) -> None:
    for key, value in arguments.items():
        if key == "max_steps":
            raise ValueError(
                f"max_steps would not change the learning rate schedule. Pass steps={value} "
                "instead."
            )
        if key == "default_root_dir":
            raise ValueError(f"Hydra picks the directory. Pass hydra.run.dir={value} instead.")
        if key == "callbacks":
            raise ValueError(
                "a run uses only its own callbacks. Leave out +trainer.callbacks, or fit a "
                "torch_vsa.training.BindingModule with a Trainer of your own."
            )
        if key == "enable_checkpointing" and value:
            raise ValueError(f"a run always writes {_checkpoints.NAME}. Leave out +trainer.{key}.")
        if key in ("max_epochs", "limit_train_batches") and value == 0:
            raise ValueError(f"{key}=0 allows no training step. Pass steps=1 instead.")
        if key == "accumulate_grad_batches" and value != 1:
            raise ValueError(
                "checkpoints do not store accumulate_grad_batches, so a resumed run would "
                "differ. Raise batch_size instead."
            )
        # `_check_strategy` checks the strategy too, but Lightning may fail before that, by asking
        # for a GPU or for another package.
        names_strategy = key == "strategy" and isinstance(value, str)
        if names_strategy and not _SUPPORTED_STRATEGIES.fullmatch(value):
            raise ValueError(_USE_DDP)
        if key == "devices" and str(value).startswith(("cuda", "gpu", "mps")):
            raise ValueError(
                "devices takes a number of devices, not a name. Pass trainer=gpu to use a GPU."
            )
        if key == "accelerator" and value in ("gpu", "cuda") and not _has_gpu():
            raise ValueError("torch finds no GPU here. Pass trainer.accelerator=cpu instead.")


def _has_gpu() -> bool:
    return torch.cuda.device_count() > 0 or torch.backends.mps.is_available()


def _check_strategy(trainer: lightning.Trainer) -> None:
    strategy = trainer.strategy
    if isinstance(strategy, SingleDeviceStrategy):
        return
    replicates = isinstance(strategy, DDPStrategy) and not isinstance(strategy, DeepSpeedStrategy)
    if not replicates or getattr(strategy, "_start_method", "popen") != "popen":
        raise ValueError(_USE_DDP)
    unmanaged = isinstance(getattr(strategy, "cluster_environment", None), LightningEnvironment)
    if trainer.num_nodes > 1 and unmanaged and "MASTER_PORT" not in os.environ:
        raise ValueError(
            "several nodes need a launcher that connects them. Start the command with srun or "
            "torchrun, or pass trainer.num_nodes=1."
        )


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        _checkpoints.write(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_plain(path, "checkpoint")
