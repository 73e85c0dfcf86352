"""What a Lightning user expects of any module and DataModule."""

import copy
import pickle
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    ModelPruning,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from saved_models import FOLDER
from support import DUFFING, cli, curved, metrics, quick_fit
from torch.nn.utils import parametrizations, prune

import lran_lightning as lran
from lran_lightning.run.conduct import seeded
from lran_lightning.search.trial import quiet_lightning

SWINGS = curved(30, 20)


@pytest.fixture(autouse=True)
def _quiet(workdir):
    with quiet_lightning(), seeded(0):
        yield


@dataclass(kw_only=True, eq=False)
class Swings(lran.TrajectoryDataModule):
    gain: float = 1.0
    dt: float = 0.2

    def trajectories(self):
        return self.gain * (SWINGS + 2)


@dataclass(kw_only=True, eq=False)
class Downloaded(Swings):
    def prepare_data(self):
        np.save("downloaded.npy", SWINGS)

    def setup(self, stage):
        self.loaded = np.load("downloaded.npy")

    def trajectories(self):
        return self.loaded


@dataclass(kw_only=True, eq=False)
class Given(lran.TrajectoryDataModule):
    splits: object

    def trajectories(self):
        return self.splits


class Batches(Callback):
    def __init__(self):
        self.seen, self.rates = [], []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.seen.append(batch.x)

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])


class Noisy(lran.Encoder):
    def build(self, sizes):
        self.layer = torch.nn.Linear(sizes.encoder_inputs, sizes.latent)

    def forward(self, x):
        return self.layer(torch.nn.functional.dropout(x, 0.5, self.training))


def small(kind=lran.LRANModule, **options):
    parts = {"encoder": lran.MLPEncoder([8]), "decoder": lran.MLPDecoder([8]), "latent_dim": 3}
    return kind(**parts | options)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    steps = {} if "max_epochs" in options else {"max_steps": 20}
    return Trainer(accelerator="cpu", **quiet | steps | options)


def fitted(module=None, data=None, ckpt_path=None, **options):
    module, fitter = module or small(), trainer(**options)
    fitter.fit(module, data or Swings(), ckpt_path=ckpt_path)
    return module, fitter


def forecast(model):
    return model.predict(SWINGS[:, :4] + 2, 5)


def true_error(model, records, horizon):
    """The pooled error, from the model's own forecasts in the user's units."""
    windows = np.concatenate([records[:, k : k + horizon] for k in range(21 - horizon)])
    now = model.decode(model.encode(windows[:, :1]))[:, None]
    miss = np.concatenate([now, model.predict(windows[:, :1], horizon - 1)], 1) - windows
    offset, scale = model.preprocessor.offset.numpy(), model.preprocessor.scale.numpy()
    return ((miss / scale) ** 2).sum() / (((windows - offset) / scale) ** 2).sum()


def test_prepare_data_and_setup_run_before_the_data_are_read():
    cli(
        "train",
        "--data",
        f"{__name__}.Downloaded",
        "--trainer.max_steps=2",
        "--trainer.callbacks=[]",
        "--out=run",
    )
    assert lran.load("run").dt == 0.2


def test_an_epoch_draws_as_many_windows_as_there_are():
    module, fitter = fitted(max_epochs=2)
    assert fitter.global_step == 2 * -(-len(module.data.train) // 32)
    assert fitted(data=Swings(epoch_steps=3), max_epochs=2)[1].global_step == 6
    assert fitter.optimizers[0].param_groups[0]["lr"] == pytest.approx(0)


def test_epochs_do_not_change_the_batches():
    one, many = Batches(), Batches()
    fitted(callbacks=one, check_val_every_n_epoch=None, val_check_interval=20)
    fitted(data=Swings(epoch_steps=3), callbacks=many)
    torch.testing.assert_close(one.seen, many.seen, atol=0, rtol=0)


def test_the_command_line_counts_epochs_and_takes_a_model_checkpoint():
    stock = "--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.monitor=val/pooled_error"
    cli(*DUFFING, *stock, "--trainer.max_epochs=2", "--data.epoch_steps=2", "--out=run")
    assert metrics("run")["steps"] == 4
    (path,) = Path("run/checkpoints").iterdir()
    assert lran.load(path).settings["step"] == 3


@pytest.mark.parametrize("options", [{"max_steps": 3}, {"max_steps": 40, "val_check_interval": 40}])
def test_default_settings_validate(options):
    fitter = fitted(callbacks=EarlyStopping("val/pooled_error"), **options)[1]
    assert 0 < fitter.callback_metrics["val/pooled_error"] < 1


@pytest.mark.parametrize("weights_only", [False, True])
def test_stock_checkpoints_open_without_the_data(weights_only):
    options = {"observables": lran.Polynomials(1), "latent_dim": 5, "average": 0}
    module, fitter = fitted(small(optimizer=partial(torch.optim.Adam, lr=0.003), **options))
    fitter.save_checkpoint("stock.ckpt", weights_only=weights_only)
    loaded, expected = lran.LRANModule.load_from_checkpoint("stock.ckpt"), module.to_model()
    for model in loaded.to_model(), lran.load("stock.ckpt"):
        np.testing.assert_array_equal(forecast(model), forecast(expected))
        np.testing.assert_allclose(model.modes(), expected.modes())
    optimizer = fitted(loaded)[1].optimizers[0]
    assert type(optimizer) is torch.optim.Adam and optimizer.defaults["lr"] == 0.003


def test_a_released_checkpoint_opens_as_a_module():
    path = FOLDER / "v1" / "run" / "last.ckpt"
    model = lran.LRANModule.load_from_checkpoint(path).to_model()
    np.testing.assert_array_equal(forecast(model), forecast(lran.load(path)))


def test_a_part_without_an_importable_name_is_asked_for():
    class Local(lran.MLPEncoder):
        pass

    module, fitter = fitted(small(encoder=Local([8])))
    path = fitter.checkpoint_callback.best_model_path
    with pytest.raises(lran.LRANError, match="Pass one as encoder="):
        lran.LRANModule.load_from_checkpoint(path)
    with pytest.raises(lran.LRANError, match="load_from_checkpoint"):
        lran.load(path)
    loaded = lran.LRANModule.load_from_checkpoint(path, encoder=Local([8]))
    np.testing.assert_array_equal(forecast(loaded.to_model()), forecast(module.to_model()))


def test_validating_first_changes_nothing():
    module, fitter = small(), trainer()
    seed_everything(0)
    before = fitter.validate(module, Swings(), verbose=False)[0]["val/pooled_error"]
    fitter.test(module, Swings(), verbose=False)
    fitter.fit(module, Swings())
    assert 0 < before != fitter.callback_metrics["val/pooled_error"]
    seed_everything(0)
    torch.testing.assert_close(module.state_dict(), fitted()[0].state_dict(), atol=0, rtol=0)


def test_predict_gives_forecasts_in_the_users_units():
    module, fitter = fitted()
    records = SWINGS[:3] + 2
    (found,) = fitter.predict(module, Given(splits=lran.Splits([], test=records), horizon=20))
    np.testing.assert_allclose(found, module.to_model().predict(records[:, :1], 19), atol=1e-5)


@pytest.mark.parametrize("horizon", [None, 3, 18])
def test_other_data_are_judged_in_the_modules_coordinates(horizon):
    module, fitter = fitted()
    records, trained = 1.3 * (SWINGS[:5] + 2), module.data.train.horizon
    expected = true_error(module.to_model(), records, horizon or trained)
    fitter.save_checkpoint("stock.ckpt")
    for train in [], 50 * SWINGS:
        data = Given(splits=lran.Splits(train, test=records), horizon=horizon, pod_rank=1)
        found = fitter.test(module, data, verbose=False)[0]["test/pooled_error"]
        assert found == pytest.approx(expected, rel=1e-4)
    data = Given(splits=lran.Splits(50 * SWINGS, test=records), horizon=horizon)
    found = trainer().test(lran.LRANModule(), data, "stock.ckpt", verbose=False)
    assert found[0]["test/pooled_error"] == pytest.approx(expected, rel=1e-4)


def test_data_that_the_model_cannot_take_are_refused():
    module, fitter = fitted()
    with pytest.raises(lran.LRANError, match="takes states of shape"):
        fitter.test(module, Given(splits=SWINGS[..., :1]))
    with pytest.raises(lran.LRANError, match="not a multiple"):
        fitter.test(module, Swings(dt=0.3))


def test_fine_tuning_starts_from_the_saved_model_and_reports_its_true_error():
    first = quick_fit(SWINGS + 2, latent_dim=3, horizon=5, max_steps=30, out="first")
    new, held_out = 1.2 * (SWINGS + 2), 1.2 * (curved(5, seed=1) + 2)
    tuned = quick_fit(new, validation=held_out, pretrained="first", max_steps=40, out="tuned")
    (_, before), (_, after) = tuned.metrics["validation"]
    assert before == pytest.approx(true_error(first, held_out, 5), rel=1e-4)
    assert after == pytest.approx(true_error(lran.load("tuned"), held_out, 5), rel=1e-4)
    assert after < before / 2


def test_a_subclass_owns_its_schedule():
    class Stepped(lran.LRANModule):
        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.core.parameters(), lr=0.01)
            halving = torch.optim.lr_scheduler.StepLR(optimizer, 8, 0.5)
            return [optimizer], [{"scheduler": halving, "interval": "step"}]

    fitted(small(Stepped), callbacks=(used := Batches()))
    assert used.rates == [0.01] * 8 + [0.005] * 8 + [0.0025] * 4


def test_the_monitor_and_the_finder_show_the_rates_that_are_used():
    used, monitor = Batches(), LearningRateMonitor("step")
    fitted(callbacks=[used, monitor], logger=CSVLogger("."), log_every_n_steps=1)
    assert used.rates == [0.01 * lran.CosineSchedule()(step, 20) for step in range(20)]
    assert next(iter(monitor.lrs.values())) == used.rates

    class Watched(lran.LRANModule):
        def on_before_optimizer_step(self, optimizer):
            rates.append(optimizer.param_groups[0]["lr"])

    rates, module, fitter = [], small(Watched), trainer()
    finder = Tuner(fitter).lr_find(module, Swings(), num_training=30, early_stop_threshold=None)
    np.testing.assert_allclose(rates, finder.results["lr"])
    fitter.fit(module, Swings())
    assert max(rates[30:]) == pytest.approx(finder.suggestion(), rel=0.1)


def test_overfit_batches_repeats_its_batches():
    fitted(callbacks=(used := Batches()), overfit_batches=2, max_steps=6)
    torch.testing.assert_close(used.seen, used.seen[:2] * 3)
    assert not torch.equal(*used.seen[:2])


@pytest.mark.parametrize("stop", [4, 6])
def test_a_stock_trainer_resumes_exactly_with_dropout(stop):
    def run(seed, **options):
        seed_everything(seed)
        saving = ModelCheckpoint(".", "{step}", every_n_train_steps=2, save_top_k=-1)
        data = Swings(epoch_steps=3)
        return fitted(small(encoder=Noisy()), data, callbacks=saving, max_steps=10, **options)[0]

    whole, resumed = run(0), run(1, ckpt_path=f"step={stop}.ckpt")
    torch.testing.assert_close(whole.state_dict(), resumed.state_dict(), atol=0, rtol=0)


def layers(module):
    return [m for m in module.core.encoder.modules() if isinstance(m, torch.nn.Linear)]


def test_hooks_on_inner_layers_fire():
    module, calls = small(), []
    module.build(Swings(), torch.float32)
    layers(module)[-1].register_forward_hook(lambda layer, *_: calls.append(layer.training))
    fitted(module)
    assert sum(calls) == 20


def test_second_derivatives_of_the_loss_are_right():
    module = small(start="paper")
    module.build(Swings(horizon=3), torch.float64)
    batch = module.data.train.sample(2)

    def loss(x):
        return module.loss(module.core, type(batch)(x))["loss"]

    assert torch.autograd.gradgradcheck(loss, batch.x.requires_grad_())


@pytest.mark.parametrize("average", [0, 100])
@pytest.mark.parametrize(
    "change",
    [
        parametrizations.spectral_norm,
        torch.nn.utils.spectral_norm,
        partial(prune.l1_unstructured, name="weight", amount=0.5),
    ],
)
def test_reparametrized_layers_train_and_save_as_they_act(change, average):
    module = small(average=average)
    module.build(Swings(), torch.float32)
    layer = change(layers(module)[1])
    fitter = fitted(module, callbacks=lran.BestModel())[1]
    logged = fitter.validate(module, Swings(), verbose=False)[0]["val/pooled_error"]
    assert module.validation_error() == pytest.approx(logged, rel=1e-3)
    module.to_model().save("model.ckpt")
    saved = layers(lran.load("model.ckpt"))[1].weight
    torch.testing.assert_close(saved, layer.weight.detach(), atol=0.02, rtol=0)
    assert torch.equal(saved == 0, layer.weight == 0)


def test_lightnings_pruning_callback():
    module = small()
    module.build(Swings(), torch.float32)  # The callback looks for layers before any set-up.
    fitted(module, callbacks=ModelPruning("l1_unstructured", None, ["weight"], amount=0.2))
    assert any((layer.weight == 0).any() for layer in layers(module))
    assert np.isfinite(forecast(module.to_model())).all()


def test_a_trained_module_can_be_copied_and_pickled():
    module = fitted()[0]
    for twin in copy.deepcopy(module), pickle.loads(pickle.dumps(module)):
        np.testing.assert_array_equal(forecast(twin.to_model()), forecast(module.to_model()))


def test_our_callbacks_make_a_run_of_a_stock_trainer():
    ours = [lran.RunFolder("run"), lran.BestModel(), lran.StopOnSignal(), lran.Results(False)]
    module = fitted(callbacks=ours, max_epochs=2)[0]
    np.testing.assert_array_equal(forecast(lran.load("run")), forecast(module.outcome.model))
    assert len(metrics("run")["validation"]) == 3 and Path("run/report.html").exists()


class Halving(lran.Operator):
    """No K at all."""

    def build(self, sizes):
        self.gain = torch.nn.Parameter(torch.full((sizes.latent,), 0.5))

    def step(self, z, u):
        return self.gain * torch.tanh(z)


def test_an_operator_needs_only_a_step():
    quick_fit(SWINGS, latent_dim=2, operator=Halving(), max_steps=20).save("model.ckpt")
    model = lran.load("model.ckpt")
    z, gain = model.encode(SWINGS[0, :1]), model.core.operator.gain.numpy()
    assert (gain != 0.5).all()
    expected = model.decode(gain * np.tanh(gain * np.tanh(z)))
    np.testing.assert_allclose(model.predict(SWINGS[0, :1], 2)[1], expected, atol=1e-6)


def test_a_config_may_name_a_class_where_it_stood():
    cli(*DUFFING, "--model.operator=lran_lightning.model.stable.StableOperator", "--out=run")
    assert isinstance(lran.load("run").core.operator, lran.StableOperator)


def test_a_subclass_may_assign_its_loss_and_optimizer():
    class Own(lran.LRANModule):
        def __init__(self):
            super().__init__(2)
            self.loss, self.make_optimizer = lran.LRANLoss(beta=7), torch.optim.Adam

    module, fitter = fitted(Own(), max_steps=2)
    assert module.loss.beta == 7 and type(fitter.optimizers[0]) is torch.optim.Adam
