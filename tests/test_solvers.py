"""The solvers against exact solutions, their orders of accuracy and outside data."""

from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy.io import loadmat

from lran_lightning.datamodules.solvers import cylinder
from lran_lightning.datamodules.solvers import kuramoto_sivashinsky as ks
from lran_lightning.datamodules.solvers.cylinder_flow import Flow
from lran_lightning.datamodules.solvers.cylinder_grid import RADIUS, Grid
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


@pytest.fixture(scope="module")
def flow() -> Flow:
    return Flow(60.0, 48)


@pytest.fixture(scope="module")
def base(flow: Flow) -> np.ndarray:
    return flow.base_flow()


@pytest.fixture(scope="module")
def wake() -> dict[str, np.ndarray]:
    return cylinder.simulate(snapshots=200, resolution=48)


def test_poisson_solve_is_second_order() -> None:
    def error(resolution: int) -> float:
        flow = Flow(60.0, resolution)
        r, theta = flow.grid.r, flow.grid.theta
        s = np.log(r / RADIUS)
        # Both parts have zero radial derivative at the wall; the second is irrotational.
        bump = np.exp(-(s**2)) * np.cos(2 * theta + 1)
        exact = bump + (r + RADIUS**2 / r) * np.sin(theta)
        vorticity = (6 - 4 * s**2) * bump / r**2
        psi = flow.streamfunction(flow.grid.modes(vorticity))
        return float(np.abs((flow.grid.values(psi) - exact) / r).max())

    assert error(128) < 2e-3
    assert np.log2(error(64) / error(128)) == pytest.approx(2, abs=0.1)


def test_interpolation_is_fourth_order() -> None:
    x, y = np.meshgrid(cylinder.X, cylinder.Y)

    def error(resolution: int) -> float:
        grid = Grid(resolution)
        field = np.sin(grid.r * (np.cos(grid.theta) + 2 * np.sin(grid.theta)) / 5)
        exact = np.sin((x + 2 * y) / 5) * (np.hypot(x, y) > RADIUS)
        return float(np.linalg.norm(grid.interpolation(x, y) @ field.ravel() - exact.ravel()))

    assert np.log2(error(64) / error(128)) == pytest.approx(4, abs=0.3)


def test_wall_is_impermeable_and_slip_vanishes_at_second_order() -> None:
    def slip(resolution: int) -> float:
        flow = Flow(60.0, resolution)
        rest = np.zeros(flow.grid.shape, complex)
        u, v = flow.velocity(next(flow.march(rest, 0.005, 200)))[:, 0]
        assert np.abs(u * np.cos(flow.grid.theta) + v * np.sin(flow.grid.theta)).max() < 1e-12
        return float(np.hypot(u, v).max())

    coarse, fine = slip(64), slip(128)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_velocity_is_divergence_free(flow: Flow, base: np.ndarray) -> None:
    grid = flow.grid
    u, v = flow.velocity(base + 0.1 * base.imag)
    cos, sin = np.cos(grid.theta), np.sin(grid.theta)
    radial = grid.d_ds @ (grid.r * (u * cos + v * sin))
    angular = grid.values(1j * grid.k * grid.modes(grid.r * (v * cos - u * sin)))
    assert np.abs(radial + angular).max() < 1e-10


def test_base_flow_is_steady_without_the_imposed_symmetry(flow: Flow, base: np.ndarray) -> None:
    assert np.abs(next(flow.march(base, flow.max_step, 200)) - base).max() < 1e-5


def test_base_flow_is_symmetric_and_recirculates(wake: dict[str, np.ndarray]) -> None:
    u, v = wake["base"]
    np.testing.assert_allclose(u, u[::-1], atol=1e-6)
    np.testing.assert_allclose(v, -v[::-1], atol=1e-6)
    assert cylinder.X[u[len(u) // 2] < 0].max() == pytest.approx(4.075, abs=0.3)


def test_wake_grows_from_the_base_flow(wake: dict[str, np.ndarray]) -> None:
    inside = np.hypot(*np.meshgrid(cylinder.X, cylinder.Y)) <= RADIUS
    for name, count in (("transient", 200), ("second", 70)):
        assert wake[name].shape == (count, 2, 48, 96)
        assert wake[name].dtype == np.float32
        assert not wake[name][..., inside].any()
        departure = np.abs(wake[name] - wake["base"]).max(axis=(1, 2, 3))
        assert departure[0] < 0.051
        assert departure[-1] > 2 * departure[0]
    assert np.abs(wake["transient"][0] - wake["second"][0]).max() > 0.01


def test_flow_reports_a_blow_up(flow: Flow, base: np.ndarray) -> None:
    with pytest.raises(LRANError, match="blew up"):
        next(flow.march(base, 20 * flow.max_step, 300))


@pytest.mark.parametrize(
    "change",
    [{"reynolds": 30.0}, {"snapshots": 1}, {"dt": np.nan}, {"resolution": 33}, {"seed": -1}],
)
def test_cylinder_names_the_bad_parameter(change: dict[str, Any]) -> None:
    with pytest.raises(LRANError, match=f"^{next(iter(change))} is"):
        cylinder.simulate(**change)
