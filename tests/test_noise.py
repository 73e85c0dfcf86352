"""Bands, and stochastic models against the exact Gaussian answer."""

import numpy as np
import pandas as pd
import pytest
import torch
from saved_models import FOLDER
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import multivariate_normal
from support import cli, curved, quick_fit

import lran_lightning as lran
from lran_lightning.model import kalman
from lran_lightning.training.datamodule import ArrayDataModule

STEP = 0.95 * np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
PUSH, NOISE = 0.3, 0.3


def ambient(length, seed=0):
    """A randomly driven oscillator's position, and a noisy sensor's readings of it."""
    rng, states = np.random.default_rng(seed), [np.zeros(2)]
    for push in PUSH * rng.standard_normal((length - 1, 2)):
        states.append(states[-1] @ STEP + push)
    truth = np.array(states)[:, :1]
    return truth, truth + NOISE * rng.standard_normal(truth.shape)


@pytest.fixture(scope="module")
def model():
    readings = ambient(3000)[1]
    readings[np.random.default_rng(1).random(3000) < 0.1] = np.nan
    options = {"latent_dim": 2, "decoder": lran.SnapshotDecoder(), "max_steps": 60}
    return lran.fit(readings, stochastic=True, verbose=False, **options)


def test_the_filters_likelihood_is_the_joint_gaussians(model):
    core, eye = model.core, torch.eye(2, dtype=torch.float64)
    zero = 0 * eye[:1]
    x, seen = torch.tensor([0.3, -1, 9, 0.5]).double(), torch.tensor([1, 1, 0, 1]).bool()
    with torch.no_grad():
        steps = kalman.filtered(
            core, kalman.Belief(zero, eye[None]), x.view(4, 1, 1), seen.view(4, 1, 1), None
        )
        found = sum(step.nll for step in steps)
        drift, offset = core.operator.step(zero, None), core.decode(zero)
        K, C = core.operator.step(eye, None) - drift, core.decode(eye) - offset
        # Each state as a sum over the white numbers that have entered it.
        mean, rows, means, columns = zero, torch.cat([eye, torch.zeros(8, 2)]), [], []
        for k in range(1, 5):
            mean, rows = mean @ K + drift, rows @ K
            rows[2 * k : 2 * k + 2] = core.noise.process()
            means.append(mean @ C + offset)
            columns.append(rows @ C)
        root = torch.cat(columns, 1)[:, seen]
        joint = root.T @ root + core.noise.sensors() ** 2 * torch.eye(3)
    exact = multivariate_normal(torch.cat(means)[seen, 0], joint).logpdf(x[seen])
    assert float(found) + 1.5 * np.log(2 * np.pi) == pytest.approx(-exact, rel=1e-6)


def test_noise_does_not_bias_the_damping(model):
    spectrum = model.spectrum()
    error = spectrum.growth_rate_errors[0]
    assert 0.002 < error < 0.01 and abs(spectrum.growth_rates[0] - np.log(0.95)) < 3 * error
    assert lran.DMD(2).fit(ambient(3000)[1], delays=2).spectrum().radius < 0.9


def test_samples_and_their_bands_have_the_true_spread(model):
    readings = ambient(6000, 2)[1].reshape(200, 30, 1)
    low, high = model.interval(readings[:, :20], 10)
    assert 0.87 < ((low <= readings[:, 20:]) & (readings[:, 20:] <= high)).mean() < 0.93
    draws = model.sample(readings[0], 80, count=2000)
    spread = np.hypot(solve_discrete_lyapunov(STEP.T, PUSH**2 * np.eye(2))[0, 0] ** 0.5, NOISE)
    assert draws.shape == (2000, 80, 1) and draws[:, -1].std() == pytest.approx(spread, rel=0.1)
    np.testing.assert_array_equal(draws, model.sample(readings[0], 80, count=2000))
    np.testing.assert_allclose(draws.mean(0), model.predict(readings[0], 80), atol=0.1)


def test_smoothing_denoises_and_fills_gaps(model):
    truth, readings = ambient(400, 3)
    readings[::7] = np.nan
    missed = model.smooth(readings) - truth
    assert missed[1::7].std() < 0.85 * NOISE and missed[::7].std() < 1.2 * NOISE


def test_a_single_sensor_may_be_sampled_irregularly():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.1, 0.4, 800))
    readings = np.sin(times)[:, None] + 0.1 * rng.standard_normal((800, 1))
    options = {"latent_dim": 2, "max_steps": 30, "verbose": False}
    found = lran.fit(readings, times=times, stochastic=True, **options)
    assert found.spectrum().frequencies.max() == pytest.approx(1 / (2 * np.pi), rel=0.02)
    assert (found.smooth(readings, times=times)[:, 0] - np.sin(times)).std() < 0.07


def test_any_models_bands_cover_what_they_say(workdir):
    known, new = ambient(6000)[1], ambient(9000, 1)[1].reshape(600, 15, 1)
    plain = quick_fit(known, delays=4, latent_dim=3)
    for level in 0.5, 0.9:
        low, high = plain.interval(new[:, :5], 10, level)
        assert ((low <= new[:, 5:]) & (new[:, 5:] <= high)).mean() == pytest.approx(level, abs=0.05)
    with pytest.warns(UserWarning) as caught:
        plain.interval(new[0], 5000)
    assert all(
        words in " ".join(str(w.message) for w in caught) for words in ("at most", "too few")
    )

    plain.save("model.ckpt")
    pd.DataFrame({"x": new[0, :, 0]}).to_csv("start.csv", index=False)
    cli("predict", "model.ckpt", "--input=start.csv", "--steps=3", "--level=0.9", "--output=f.csv")
    ends = pd.read_csv("f.csv").filter(regex="low|high").to_numpy()
    np.testing.assert_allclose(ends, np.hstack(plain.interval(new[0], 3)), atol=1e-6)


def test_a_released_model_says_that_it_has_no_bands():
    with pytest.raises(lran.LRANError, match="no calibration"):
        lran.load(FOLDER / "v1" / "lran.ckpt").interval(curved()[0], 3)


def test_the_critic_and_the_model_each_follow_their_own_term():
    module = lran.LRANModule(3, loss=lran.AdversarialLoss(widths=[4]))
    module.build(ArrayDataModule(data=curved()), torch.float64)
    terms = module.loss(module.core, module.data.train.sample(8))
    for name, moved, still in (
        ("critic", module.loss.critic, module.core),
        ("adversarial", module.core, module.loss.critic),
    ):
        module.zero_grad()
        terms[name].backward(retain_graph=True)
        assert any(p.grad is not None and p.grad.any() for p in moved.parameters())
        assert all(p.grad is None for p in still.parameters())
