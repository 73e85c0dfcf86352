from functools import partial

import numpy as np
import pytest
import pytorch_optimizer
import scipy.linalg
import torch
from lightning.pytorch import Callback, Trainer
from support import NON_NORMAL, curved, linear, metrics, quick_fit, same_eigenvalues

import lran_lightning as lran
from lran_lightning.data.windows import Batch
from lran_lightning.optim.averaging import Average
from lran_lightning.search.trial import quiet_lightning
from lran_lightning.training.datamodule import ArrayDataModule

BARE = {"enable_checkpointing": False, "enable_progress_bar": False, "limit_val_batches": 0}


def paper_module(data=None, **options):
    networks = lran.MLPEncoder([5], "elu"), lran.MLPDecoder([5], "elu")
    module = lran.LRANModule(3, *networks, start="paper", **options)
    torch.manual_seed(0)
    module.build(ArrayDataModule(data=curved() if data is None else data, horizon=4), torch.float64)
    return module


def by_hand(core, x, times, delta, beta, eps1, eps2):
    """The paper's equation, window by window, with nothing of ours but the weights."""

    def network(part, row):
        first, _, last = part.layers
        hidden = first.weight @ row + first.bias
        return last.weight @ torch.where(hidden >= 0, hidden, hidden.exp() - 1) + last.bias

    total, matrix = 0, core.operator.weight
    for window, ts in zip(x.transpose(0, 1), times.T, strict=True):
        z = [network(core.encoder, snapshot) for snapshot in window]
        state = latent = 0
        for k, t in enumerate(ts):
            step = (matrix * t).matrix_exp() if core.operator.continuous else matrix.matrix_power(k)
            guess = step.T @ z[0]
            miss = (network(core.decoder, guess) - window[k]).square().sum()
            state += delta**t / (delta**ts).sum() * miss / (window[k].square().sum() + eps1)
            if k:
                miss = (guess - z[k]).square().sum() / (z[k].square().sum() + eps2)
                latent += delta**t / (delta ** ts[1:]).sum() * miss
        total += (state + beta * latent) / (1 + beta) / x.shape[1]
    return total


@pytest.mark.parametrize(("length", "continuous"), [(2, False), (4, False), (4, True)])
def test_loss_and_gradient_against_the_papers_equation(length, continuous):
    loss = lran.LRANLoss(delta=0.8, beta=0.3, operator_penalty=0.01)
    module = paper_module(loss=loss, operator=lran.DenseOperator(continuous=continuous))
    core, x = module.core, torch.randn(length, 3, 2, dtype=torch.float64)
    times = torch.arange(length).double()[:, None] * torch.tensor(
        [0.7, 1.1, 2.0] if continuous else [1.0] * 3
    )
    found = module.loss(core, Batch(x, elapsed=times if continuous else None))["loss"]
    expected = by_hand(core, x, times, 0.8, 0.3, *module.loss.floors)
    expected = expected + 0.01 * core.operator.weight.square().sum()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(v, list(core.parameters())) for v in (found, expected))
    )


def test_soap_follows_the_reference_implementation():
    results = []
    for kind in lran.SOAP, pytorch_optimizer.SOAP:
        generator = torch.Generator().manual_seed(0)
        weights = [torch.zeros(shape, dtype=torch.float64) for shape in ((4, 4), (4, 4), (3, 3), 5)]
        optimizer = kind(
            weights, lr=0.01, betas=(0.95, 0.99), weight_decay=0.1, precondition_frequency=5
        )
        for _ in range(23):
            for weight in weights:
                weight.grad = torch.randn(weight.shape, generator=generator).double() + weight
            optimizer.step()
        results.append(weights)
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


def test_forecast_error_follows_its_definitions():
    truth = torch.tensor([[[1.0, 0], [0, 2]], [[0, 0], [3, 4]]])
    metric = lran.ForecastError(2)
    metric.update(truth + torch.tensor([1.0, 0]), truth)
    errors = metric.compute()
    np.testing.assert_allclose(errors["error_by_step"], [(1 + 1 / 4) / 2, 1 / 25])
    np.testing.assert_allclose(errors["pooled_error"], 4 / 30)


def test_schedules():
    assert lran.GeometricSchedule(0.1, 200)(400, 400) == pytest.approx(0.01)
    cosine = [lran.CosineSchedule(10)(step, 1000) for step in (0, 9, 500, 1000)]
    np.testing.assert_allclose(cosine, [0.1, 1, 0.5, 0], atol=1e-3)


def test_gradient_descent_recovers_a_non_normal_system_from_the_papers_start():
    module = lran.LRANModule(
        3,
        lran.MLPEncoder([]),
        lran.LinearDecoder(),
        start="paper",
        optimizer=partial(lran.SOAP, lr=0.05, weight_decay=0),
    )
    torch.manual_seed(0)
    data = linear(count=100, length=6)
    with quiet_lightning():
        trainer = Trainer(max_steps=400, accelerator="cpu", logger=False, **BARE)
        trainer.fit(module, ArrayDataModule(data=data, horizon=4, scaling="none"))
        tested = trainer.test(module, trainer.datamodule, verbose=False)
    model = module.to_model()
    same_eigenvalues(model.spectrum().discrete, np.linalg.eigvals(NON_NORMAL), 5e-3)
    np.testing.assert_allclose(model.predict(np.eye(3)[:, None], 1)[:, 0], NON_NORMAL, atol=0.02)
    assert tested[0]["test/pooled_error"] < 1e-3


def test_training_starts_as_dmd_and_never_ends_worse(workdir):
    data, held_out = curved(), curved(8, seed=1)
    ruinous = partial(torch.optim.SGD, lr=30.0)
    model = quick_fit(data, validation=held_out, latent_dim=4, optimizer=ruinous, out="run")
    dmd = lran.DMD(2).fit(data, validation=held_out, scaling="grouped")
    np.testing.assert_allclose(
        model.predict(data[:, :1], 9), dmd.predict(data[:, :1], 9), atol=1e-5
    )
    assert any("never beat its start" in warning for warning in metrics("run")["warnings"])


def test_training_learns_what_dmd_cannot_and_leaves_no_files(workdir):
    data, state = curved(200, 10), torch.get_rng_state()
    networks = {"encoder": lran.MLPEncoder([16]), "decoder": lran.MLPDecoder([16])}
    optimizer = partial(lran.SOAP, lr=0.02)
    model = quick_fit(data, latent_dim=2, max_steps=500, optimizer=optimizer, **networks)
    np.testing.assert_allclose(model.spectrum().discrete, [0.9, 0.5], atol=0.01)
    assert not list(workdir.iterdir()) and torch.equal(state, torch.get_rng_state())


def test_fixed_observables_lead_the_latent_state():
    data = curved()
    model = quick_fit(data, latent_dim=7, observables=lran.Polynomials(2, False), scaling="none")
    (a, b), z = data[0, 0], model.encode(data[0, :1])
    np.testing.assert_allclose(z[:5], [a, b, a * a, a * b, b * b], atol=1e-6)
    np.testing.assert_allclose(model.predict(data[:, :1], 5), data[:, 1:6], atol=1e-4)


def test_irregular_samples_give_a_continuous_model():
    generator, rng = np.array([[-0.1, 1.0], [-1.0, -0.1]]), np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.1, 0.5, (10, 20)), 1)
    data = [rng.standard_normal(2) @ scipy.linalg.expm(generator * t[:, None, None]) for t in times]
    model = quick_fit(data, times=times, latent_dim=2)
    expected = data[0][0] @ scipy.linalg.expm(generator * np.array([0.123, 2.0])[:, None, None])
    np.testing.assert_allclose(model.predict(data[0][:1], times=[0.123, 2.0]), expected, atol=1e-3)
    with pytest.raises(lran.LRANError, match="irregular"):
        quick_fit(data, times=times, operator=lran.DenseOperator())


def test_a_bilinear_operator_learns_a_bilinear_system():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, (100, 8, 1))
    data = rng.uniform(-1, 1, (100, 1, 1)) * np.cumprod(np.roll(0.9 + 0.3 * inputs, 1, 1), 1)
    options = {
        "latent_dim": 1,
        "delays": 1,
        "scaling": "none",
        "optimizer": partial(lran.SOAP, lr=0.02),
    }
    model = quick_fit(
        data, inputs=inputs, operator=lran.DenseOperator(bilinear=True), max_steps=200, **options
    )
    A, _, _, N = model.state_space()
    np.testing.assert_allclose([A.item(), N.item()], [0.9, 0.3], atol=0.03)


class Poison(Callback):
    def __init__(self, steps):
        self.steps = steps

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if batch_idx in self.steps:
            batch.x = batch.x * torch.nan


def test_a_few_bad_steps_are_skipped():
    model = quick_fit(curved(), latent_dim=2, max_steps=200, callbacks=[Poison({3, 4, 24})])
    assert model.settings["step"] == 200 and np.isfinite(model.predict(curved()[0, :1], 5)).all()


def test_a_lasting_failure_stops_the_run_and_keeps_the_best_model(workdir):
    with pytest.warns(UserWarning, match="stopped at step 50.*lower learning rate"):
        quick_fit(curved(), max_steps=1000, callbacks=[Poison(range(20, 1000))], out="run")
    assert np.isfinite(lran.load("run").predict(curved()[0, :1], 5)).all()


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_precisions(precision):
    seen = []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            module.core.operator.register_forward_hook(lambda _, __, z: seen.append(z.dtype))

    data = linear()
    model = quick_fit(data, latent_dim=3, precision=precision, callbacks=[Watch()], max_steps=3)
    assert seen[0] == (torch.float64 if precision == "64-true" else torch.float32)
    tolerance = 1e-9 if precision == "64-true" else 1e-4
    np.testing.assert_allclose(model.predict(data[:, :1], 9), data[:, 1:10], atol=tolerance)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_a_model_trained_on_a_gpu_loads_on_the_cpu(precision, workdir):
    data = curved()
    model = quick_fit(data, precision=precision, out="run", max_steps=50)
    expected = lran.load("run").predict(data[:, :1], 5)
    found = model.cuda().predict(torch.tensor(data[:, :1]).cuda(), 5)
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-4)


def test_compiling_changes_nothing(monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    modules = [
        paper_module(compile=compiled, optimizer=torch.optim.Adam) for compiled in (False, True)
    ]
    for module in modules:
        with quiet_lightning():
            trainer = Trainer(
                max_steps=2, accelerator="cpu", logger=False, precision="64-true", **BARE
            )
            trainer.fit(module, ArrayDataModule(data=curved()))
    torch.testing.assert_close(*(module.state_dict() for module in modules))


def test_the_average_forgets_at_its_rate():
    core = paper_module().core
    average, before = Average(core, 100), core.operator.weight.detach().clone()
    with torch.no_grad():
        core.operator.weight += 1
    for step in range(1001, 1101):
        average.update(core, step)
    torch.testing.assert_close(average.core.operator.weight, before + 1 - 0.96**25)
