"""BindingModule under a trainer of one's own: logs, loaders, limits and hooks."""

import csv
import pickle
import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_vsa as vsa
from torch_vsa.training import BindingModule

pytestmark = pytest.mark.filterwarnings("ignore")

LOGGED = {"loss", "lr", "error_a", "error_b"}


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(cls=BindingModule, layer=vsa.LearnableQuadraticBind, **options):
    return cls(layer(4, generator=torch.Generator().manual_seed(0)), 3, **options)


def trainer_with(*callbacks, **options):
    quiet = ("logger", "enable_progress_bar", "enable_model_summary")
    saves = any(isinstance(each, ModelCheckpoint) for each in callbacks)
    options = dict.fromkeys(quiet, False) | {"enable_checkpointing": saves} | options
    return lightning.Trainer(accelerator="cpu", callbacks=list(callbacks), **options)


def fit(module, *callbacks, loaders=(), start=None, **options):
    trainer = trainer_with(*callbacks, **options)
    trainer.fit(module, *loaders, ckpt_path=start)
    return trainer


def naive_errors(layer, a, b):
    P, Q, R = layer.tensors()
    c = torch.einsum("ijk,npi,npj->nk", P, a, b)
    a_hat, b_hat = (
        torch.einsum("ijk,npj,nk->npi", Q, b, c),
        torch.einsum("ijk,npi,nk->npj", R, a, c),
    )
    return (a_hat - a).square().mean().item(), (b_hat - b).square().mean().item()


def flat_pairs(bundles):
    """Values along one axis, which a layer can recover far better than Gaussian ones."""
    return torch.randn(bundles, 3, 1) * torch.tensor([2.0, 0, 0, 0]), torch.randn(bundles, 3, 4)


def loader_of(pairs, batch_size=32):
    return DataLoader(TensorDataset(*pairs), batch_size)


def exact_errors_at_each_step(found):
    def note(trainer, module, *_):
        found[trainer.global_step] = vsa.theory.expected_errors(module.layer, 3)

    return LambdaCallback(on_train_batch_end=note)


class Recording(BindingModule):
    def batch_loss(self, a, b):
        self.__dict__.setdefault("seen", []).append(a)
        return super().batch_loss(a, b)


class Noisy(vsa.LearnableQuadraticBind):
    def bind(self, a, b):
        c = super().bind(a, b)
        return c + torch.randn_like(c)


@pytest.mark.parametrize("accumulate", [1, 3])
def test_a_csv_logger_gets_fresh_values_and_changes_nothing(accumulate):
    module, unlogged, exact = make(steps=25), make(steps=25), {}
    logger = CSVLogger(".")
    options = {"logger": logger, "log_every_n_steps": 7, "accumulate_grad_batches": accumulate}
    fit(module, exact_errors_at_each_step(exact), **options)
    rows = list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))
    assert [int(row["step"]) for row in rows] == [6, 13, 20, 24]
    for row in rows:
        errors = float(row["error_a"]), float(row["error_b"])
        assert errors == pytest.approx(exact[int(row["step"]) + 1], rel=1e-5)
        assert float(row["loss"]) == pytest.approx(sum(errors), rel=0.5)
    assert float(rows[0]["lr"]) > 10 * float(rows[-1]["lr"]) > 0
    assert "pairs: 3" in Path(logger.log_dir, "hparams.yaml").read_text()
    fit(unlogged, accumulate_grad_batches=accumulate)
    assert torch.equal(module.layer.P, unlogged.layer.P)


def test_a_tensorboard_logger():
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    module, logger = make(steps=20), TensorBoardLogger(".")
    validation = loader_of(flat_pairs(8))
    fit(module, LearningRateMonitor(), loaders=(None, validation), logger=logger)
    found = events.EventAccumulator(logger.log_dir).Reload()
    assert set(found.Tags()["scalars"]) >= LOGGED | {"val_error_a", "val_error_b"}
    assert found.Scalars("error_a")[-1].value == pytest.approx(module.errors()[0])


def test_without_a_logger_or_monitor_only_the_last_step_is_logged(monkeypatch):
    module, steps = make(steps=30), []
    log = module.log
    monkeypatch.setattr(
        module, "log", lambda *a, **k: [steps.append(module.global_step), log(*a, **k)]
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer = fit(module, ModelCheckpoint(), enable_progress_bar=True, max_steps=30)
    assert [x.message for x in caught if issubclass(x.category, UserWarning)] == []
    assert steps == [29] * 4
    assert set(trainer.callback_metrics) == LOGGED


@pytest.mark.parametrize("options", [{}, {"max_epochs": 20}, {"val_check_interval": 15}])
def test_early_stopping_stops_early(options):
    module = make(steps=300)
    trainer = fit(module, EarlyStopping("error_a", stopping_threshold=1.2, patience=99), **options)
    assert module.errors()[0] < 1.2
    assert trainer.global_step <= 150


@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 7}])
def test_the_best_checkpoint_has_the_error_that_it_was_chosen_for(when):
    best = ModelCheckpoint(".", monitor="error_a", **when)
    fit(make(steps=45), best)
    loaded = BindingModule.load_from_checkpoint(best.best_model_path)
    assert loaded.errors()[0] == pytest.approx(float(best.best_model_score), rel=1e-6)


def test_a_run_that_a_callback_ends_logs_its_last_errors():
    def stop(trainer, *_):
        trainer.should_stop = trainer.global_step == 13

    module = make(steps=200)
    trainer = fit(module, LambdaCallback(on_train_batch_end=stop))
    assert trainer.global_step == 13
    assert float(trainer.callback_metrics["error_b"]) == pytest.approx(module.errors()[1])


def test_it_trains_and_validates_on_loaders():
    module, held_out = make(), flat_pairs(70)  # The last batch is short.
    trainer = fit(module, loaders=(loader_of(flat_pairs(640)), loader_of(held_out)), max_epochs=10)
    assert trainer.global_step == module.steps == 200
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0
    found = [float(trainer.callback_metrics[f"val_error_{side}"]) for side in "ab"]
    assert found == pytest.approx(naive_errors(module.layer, *held_out), rel=1e-5)
    assert found[0] < 0.55  # The best for Gaussian values is 5/7.
    assert trainer.callback_metrics["error_a"] < 0.65 < module.errors()[0]
    assert (
        trainer.validate(module, loader_of(held_out), verbose=False)[0]["val_error_a"] == found[0]
    )
    with pytest.raises(ValueError, match="needs a loader"):
        trainer.validate(module)


def test_a_data_module_may_share_the_names_of_arguments():
    class Data(lightning.LightningDataModule):
        def __init__(self, batch_size=16, seed=7):
            super().__init__()
            self.save_hyperparameters()

        def train_dataloader(self):
            return loader_of(flat_pairs(64), self.hparams.batch_size)

    trainer = trainer_with(logger=CSVLogger("."), max_epochs=2)
    trainer.fit(make(), datamodule=Data())
    assert trainer.global_step == 8


def test_a_batch_may_hold_numpy_arrays_and_shared_keys():
    a, keys = torch.randint(2, (5, 3, 4)), torch.eye(4)[:3]
    modules = [make(steps=2), make(steps=2)]
    fit(modules[0], loaders=[DataLoader([(a.float(), keys.expand(5, 3, 4))], None)])
    fit(modules[1], loaders=[iter([(a.bool().numpy(), keys.double().numpy())] * 2)])
    assert_close(*(module.layer.P for module in modules))
    assert not torch.equal(modules[0].layer.P, make().layer.P)


@pytest.mark.parametrize("items", [range(9), TensorDataset(torch.randn(9, 4), torch.arange(9))])
def test_a_loader_of_other_things_counts_steps_with_a_warning(items):
    counted, plain = make(steps=20), make(steps=20)
    with pytest.warns(UserWarning, match="only counts steps"):
        fit(counted, loaders=[DataLoader(items)])
    fit(plain)
    assert torch.equal(counted.layer.P, plain.layer.P)


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (torch.ones(8, 2, 4), {}, r"pairs=3 and dim=4, but gave \(8, 2, 4\)"),
        (torch.ones(8, 3, 5), {}, "dim=4"),
        (torch.ones(8, 4), {}, "bundles, pairs, dim"),
        (torch.full((8, 3, 4), torch.nan), {}, "NaN"),
        (torch.ones(8, 3, 4), {"loss": "exact"}, "loss=exact would ignore the loader's pairs"),
        (torch.ones(8, 3, 4), {"batches": "grid"}, "batches=grid would ignore the loader's pairs"),
    ],
)
def test_pairs_that_cannot_be_used_are_refused_before_a_step(a, options, message):
    module = make(**options)
    with pytest.raises(ValueError, match=message):
        fit(module, loaders=[loader_of((a, a))], max_steps=2)
    assert torch.equal(module.layer.P, make().layer.P)


def test_a_subclass_keeps_its_own_optimiser_and_scheduler():
    class Still(BindingModule):
        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), lr=0)

    class Halving(BindingModule):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), lr=0.01)
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]

    fit(module := make(Still, steps=10))
    assert torch.equal(module.layer.P, make().layer.P)
    trainer = fit(make(Halving, steps=12), max_epochs=3)
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.01 / 8


@pytest.mark.parametrize("own_scheduler", [False, True])
def test_an_override_gets_an_optimiser_from_super(own_scheduler):
    class Wrapping(BindingModule):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            if own_scheduler:
                return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]
            return {"optimizer": optimizer}

    module, plain = make(Wrapping, steps=6, lr=0.04), make(steps=6, lr=0.04)
    trainer, _ = fit(module, max_epochs=2), fit(plain)
    assert torch.equal(module.layer.P, plain.layer.P) != own_scheduler
    assert not own_scheduler or trainer.optimizers[0].param_groups[0]["lr"] == 0.01


@pytest.mark.parametrize("is_manual", [False, True])
def test_a_subclass_may_wrap_the_step_and_log_its_loss(is_manual):
    class Wrapping(BindingModule):
        def training_step(self, *arguments):
            loss = super().training_step(*arguments)
            self.log("loss", loss)
            if is_manual:
                self.optimizers().zero_grad()
                self.manual_backward(loss)
                self.optimizers().step()
            return loss

    module, plain = make(Wrapping, steps=12), make(steps=12)
    module.automatic_optimization = not is_manual
    trainer, _ = fit(module, logger=CSVLogger(".")), fit(plain)
    assert torch.equal(module.layer.P, plain.layer.P)
    assert float(trainer.callback_metrics["error_a"]) == pytest.approx(plain.errors()[0])


def test_a_step_of_ones_own_keeps_its_rate_and_the_trainers_length():
    class Own(BindingModule):
        def training_step(self, *_):
            return self.layer.P.square().sum()

    trainer = fit(make(Own, steps=5, lr=0.01), max_steps=20)
    assert (trainer.global_step, trainer.optimizers[0].param_groups[0]["lr"]) == (20, 0.01)


def test_a_loaders_logged_errors_are_the_mean_over_its_epoch():
    class Still(BindingModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0)

    pairs = flat_pairs(65)  # The last batch is one bundle.
    for cls in (Still, type("Both", (Still, Recording), {})):
        trainer = fit(module := make(cls), loaders=[loader_of(pairs)], max_epochs=2)
        found = [float(trainer.callback_metrics[f"error_{side}"]) for side in "ab"]
        assert found == pytest.approx(naive_errors(module.layer, *pairs), rel=1e-5)


def test_every_epoch_runs_so_that_weight_averaging_ends():
    averaging = StochasticWeightAveraging(0.01)
    trainer = fit(module := make(steps=70), averaging, max_epochs=30)
    assert (trainer.global_step, trainer.current_epoch) == (70, 30)
    assert torch.equal(module.layer.P, averaging._average_model.layer.P)


def test_accumulation_that_changes_still_ends_the_schedule():
    changes = GradientAccumulationScheduler({0: 4, 2: 1})
    assert fit(make(steps=40), changes, max_epochs=5).global_step == 40


def test_lr_find_varies_the_learning_rate_and_sets_it():
    def losses(low, high):
        tuner = Tuner(trainer_with())
        return tuner.lr_find(make(), None, None, None, None, "fit", low, high, 20).results["loss"]

    assert losses(1e-2, 1e-1)[-1] < 0.8 * losses(1e-8, 1e-7)[-1]
    module, trainer = make(steps=100), trainer_with()
    rate = Tuner(trainer).lr_find(module, min_lr=1e-3, num_training=30).suggestion()
    trainer.fit(module)
    fit(expected := make(steps=100, batches="grid", lr=rate))
    assert torch.equal(module.layer.P, expected.layer.P)


def test_the_batch_size_finder_is_refused():
    with pytest.raises(ValueError, match="batch_size= instead"):
        Tuner(trainer_with()).scale_batch_size(make(batch_size=8))
    with pytest.raises(MisconfigurationException, match="batch_size not found"):
        Tuner(trainer_with()).scale_batch_size(make())


def test_accumulated_batches_differ():
    module = make(Recording, steps=5)
    assert fit(module, accumulate_grad_batches=4).global_step == 5
    assert len({batch.sum().item() for batch in module.seen}) == len(module.seen) == 20
    alone, together = make(steps=5), make(steps=5)
    fit(alone), fit(together, accumulate_grad_batches=4)
    assert (alone.layer.P - together.layer.P).abs().max() > 1e-4


def test_overfitting_repeats_its_batches():
    fit(module := make(Recording, steps=6), overfit_batches=2)
    sums = [batch.sum().item() for batch in module.seen]
    assert sums == sums[:2] * 3
    assert sums[0] != sums[1]


@pytest.mark.parametrize(
    "limits",
    [
        {"min_epochs": 1, "max_epochs": 10},
        {"max_epochs": 1},
        {"min_epochs": 30},
        {"min_epochs": 5, "max_epochs": 5, "limit_train_batches": 20},
        {"min_steps": 10},
        {"max_epochs": -1, "reload_dataloaders_every_n_epochs": 1},
        {"check_val_every_n_epoch": None, "val_check_interval": 4},
        {"max_time": "00:01:00:00"},
    ],
)
def test_limits_that_leave_room_give_the_whole_run(limits):
    module, plain = make(steps=23), make(steps=23)
    assert fit(module, **limits).global_step == fit(plain).global_step == 23
    assert torch.equal(module.layer.P, plain.layer.P)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"min_steps": 50}, "steps=50 or more"),
        ({"limit_train_batches": 0.5}, "as an int"),
        ({"val_check_interval": 0.5}, "as an int"),
    ],
)
def test_limits_that_have_no_meaning_are_refused(limit, message):
    with pytest.raises(ValueError, match=message):
        fit(make(steps=20), **limit)


def test_a_uselessly_low_tuned_rate_warns():
    module = make(steps=2)
    module.hparams.lr = 1e-7
    with pytest.warns(UserWarning, match="min_lr=1e-4"):
        fit(module)


@pytest.mark.parametrize("limits", [{}, {"max_epochs": 4}, {"accumulate_grad_batches": 2}])
@pytest.mark.parametrize("when", [{"every_n_train_steps": 7}, {"every_n_epochs": 1}])
def test_every_checkpoint_resumes_to_the_same_layer(limits, when):
    whole = make(steps=20)
    fit(whole, ModelCheckpoint("all", save_top_k=-1, **when), **limits)
    for path in Path("all").iterdir():
        resumed = BindingModule.load_from_checkpoint(path)
        assert fit(resumed, start=path, **limits).global_step == 20
        assert torch.equal(resumed.layer.P, whole.layer.P)


def test_a_layer_that_changes_its_product_is_trained_and_measured_through_it():
    noisy, plain = make(layer=Noisy, steps=200), make(steps=200)
    fit(noisy), fit(plain)
    state = torch.get_rng_state()
    assert noisy.errors() == noisy.errors()
    assert torch.equal(state, torch.get_rng_state())
    measured = vsa.measure_errors(noisy.layer, 3)
    assert noisy.errors() == pytest.approx((measured.error_a, measured.error_b), abs=0.02)
    noisy_copy = Noisy(4)
    noisy_copy.load_state_dict(plain.layer.state_dict())
    assert measured.error_a < vsa.measure_errors(noisy_copy, 3).error_a - 0.02


def test_sample_alone_is_enough():
    class Flat(BindingModule):
        def sample(self, bundles, generator):
            a, b = super().sample(bundles, generator)
            return (a * torch.tensor([2.0, 0, 0, 0])).numpy(), b.double()

    fit(module := make(Flat, steps=200))
    assert module.errors()[0] < 0.55
    assert module.errors() == pytest.approx(naive_errors(module.layer, *flat_pairs(9999)), abs=0.03)


def test_batch_loss_alone_is_enough():
    class ValuesOnly(BindingModule):
        def batch_loss(self, a, b):
            return (self.layer.unbind_a(self.layer.bundle(a, b)[:, None], b) - a).square().mean()

    fit(module := make(ValuesOnly, steps=800))
    assert module.errors()[0] == pytest.approx(5 / 7, abs=0.02)
    assert torch.equal(module.layer.R, make().layer.R)


@pytest.mark.parametrize("kind", ["grid", "bundles", "exact", "loader"])
def test_the_penalty_is_added_on_any_kind_of_batches(kind):
    class Penalised(BindingModule):
        def penalty(self):
            return self.layer.Q.square().sum()

    options = {"exact": {"loss": "exact"}, "loader": {}}.get(kind, {"batches": kind})
    loaders = [loader_of(flat_pairs(8))] if kind == "loader" else []
    plain, penalised = (
        fit(make(cls, steps=1, **options), loaders=loaders).callback_metrics["loss"]
        for cls in (BindingModule, Penalised)
    )
    assert_close(penalised - plain, make().layer.Q.detach().square().sum())


def test_a_subclass_may_keep_a_weight_of_its_own_under_the_name_penalty():
    class Older(BindingModule):
        penalty = 0.5

        def training_step(self, *_):
            return super().training_step(None, None, None) + self.penalty

    plain, older = (
        fit(make(cls, steps=1)).callback_metrics["loss"] for cls in (BindingModule, Older)
    )
    assert_close(older, plain + 0.5)


@pytest.mark.parametrize("choice", [{"batches": "grid"}, {"loss": "exact"}])
def test_choices_that_would_bypass_a_subclass_are_refused(choice):
    with pytest.raises(ValueError, match="ignore Recording.batch_loss"):
        make(Recording, **choice)
    with pytest.raises(ValueError, match="ignore the methods of Noisy"):
        make(layer=Noisy, **choice)


@pytest.mark.parametrize(
    ("hook", "result", "message"),
    [
        ("sample", torch.ones(2, 3, 4), "sample must give two tensors"),
        ("sample", (torch.ones(2, 4),) * 2, "sample must give a and b of shape"),
        ("batch_loss", torch.ones(2), r"batch_loss must return a scalar.*\(2,\)"),
        ("penalty", None, "penalty must return a scalar.*NoneType"),
    ],
)
def test_a_hook_with_a_wrong_result_is_named(hook, result, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(make(type("Wrong", (BindingModule,), {hook: lambda *_: result})))


def test_a_fitted_module_pickles_without_its_last_batch():
    module = BindingModule(vsa.LearnableQuadraticBind(4), np.int64(3))
    fit(module, loaders=[loader_of(flat_pairs(2000), 2000)], max_steps=1)
    assert len(pickled := pickle.dumps(module)) < 20_000
    assert pickle.loads(pickled).hparams.pairs == 3
