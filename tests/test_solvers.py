"""The solvers against exact solutions, their orders of accuracy and outside data."""

from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy.io import loadmat

from lran_lightning.datamodules.solvers import kuramoto_sivashinsky as ks
from lran_lightning.errors import LRANError

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "data" / "kuramoto_sivishinky.mat"
LENGTH = 8 * np.pi


@pytest.mark.skipif(not REFERENCE.exists(), reason="../shared/data is not beside the checkout")
def test_ks_follows_published_solution() -> None:
    published = loadmat(REFERENCE)["uu"].T[100:111]
    states = ks.solve(published[:1], 32 * np.pi, 0.4, 11)
    assert np.abs(states[0] - published).max() < 1e-5


def test_ks_is_fourth_order_in_time() -> None:
    start = ks.perturbations(np.random.default_rng(0), 2, 64, LENGTH, amplitude=0.5)
    coarse, fine, exact = (
        ks.solve(start, LENGTH, 2.0, 2, max_step=step)[:, 1] for step in (1 / 64, 1 / 128, 1 / 1024)
    )
    order = np.log2(np.linalg.norm(coarse - exact) / np.linalg.norm(fine - exact))
    assert order == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("mode", [1, 3, 4, 6])
def test_ks_small_waves_grow_at_the_linear_rate(mode: int) -> None:
    q = 2 * np.pi * mode / LENGTH
    wave = np.cos(2 * np.pi * mode * np.arange(33) / 33)
    states = ks.solve(1e-9 * wave[None], LENGTH, 1.0, 2)
    np.testing.assert_allclose(1e9 * states[0, 1], np.exp(q**2 - q**4) * wave, atol=1e-8)


def test_ks_runs_are_independent_and_keep_their_mean() -> None:
    start = 0.3 + ks.perturbations(np.random.default_rng(0), 3, 64, LENGTH)
    states = ks.solve(start, LENGTH, 1.0, 30)
    assert states.shape == (3, 30, 64)
    np.testing.assert_array_equal(states[:, 0], start)
    np.testing.assert_allclose(states.mean(axis=-1), 0.3)
    np.testing.assert_allclose(ks.solve(start[1:2], LENGTH, 1.0, 30)[0], states[1], atol=1e-9)


def test_ks_perturbations_excite_only_unstable_modes() -> None:
    modes = np.fft.rfft(ks.perturbations(np.random.default_rng(0), 4000, 32, LENGTH)) / 16
    assert np.flatnonzero(np.abs(modes).max(axis=0) > 1e-12).tolist() == [1, 2, 3]
    np.testing.assert_allclose([modes.real[:, 1:4].std(), modes.imag[:, 1:4].std()], 0.1, rtol=0.05)
    with pytest.raises(LRANError, match="no unstable"):
        ks.perturbations(np.random.default_rng(0), 1, 32, 2 * np.pi)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": np.zeros(32)}, "shape"),
        ({"initial": np.full((1, 32), np.nan)}, "finite"),
        ({"initial": 1e4 * np.sin(np.arange(32) * np.pi / 16)[None]}, "blew up"),
        ({"length": -1.0}, "length"),
        ({"dt": 0.0}, "dt"),
        ({"snapshots": 0}, "snapshots"),
    ],
)
def test_ks_explains_failures(change: dict[str, Any], message: str) -> None:
    settings = {"initial": np.zeros((1, 32)), "length": LENGTH, "dt": 1.0, "snapshots": 3}
    with pytest.raises(LRANError, match=message):
        ks.solve(**(settings | change))
