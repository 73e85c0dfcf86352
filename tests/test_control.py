"""MPC and linear systems, against Riccati's equation and the plants' own."""

import warnings

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from support import linear

import lran_lightning as lran
from lran_lightning.control import planner

A, B = np.array([[0.95, 0.2], [-0.1, 0.9]]), np.array([[0.0], [0.5]])
U = 2 * np.random.default_rng(0).standard_normal((20, 25, 1))
X = linear(A.T, inputs=U, gain=B.T)
MODEL = lran.DMD(2).fit(X, inputs=U, dt=0.5, delays=1)


def closed(mpc, reference, steps, start=(0.0, 0.0), push=0.0, shown=slice(None)):
    states, inputs = [np.array(start)] * 3, []
    for _ in range(steps):
        inputs.append(mpc(np.array(states)[:, shown], reference))
        states.append(A @ states[-1] + B @ (inputs[-1] + push))
    return np.array(states), np.array(inputs)


def test_without_bounds_it_is_lqr():
    Q, x = np.array([[2, 0.5], [0.5, 1]]), np.array([1.0, -0.5])
    mpc = lran.MPC(MODEL, 80, Q, 0.3)
    np.testing.assert_allclose(mpc(x[None], [0, 0]), -control.dlqr(A, B, Q, 0.3)[0] @ x, atol=1e-4)
    np.testing.assert_allclose(mpc.path, MODEL.predict(x[None], 80, inputs=mpc.plan), atol=1e-6)


def test_bounds_hold_and_state_bounds_give_way():
    states, inputs = closed(
        lran.MPC(MODEL, 20, [1, 0], 0.01, (-0.3, 0.3), (None, [0.8, 9])), [1, 0], 40
    )
    assert np.abs(inputs).max() == pytest.approx(0.3) and np.abs(inputs).max() <= 0.3
    assert states[:, 0].max() == pytest.approx(0.8, abs=1e-3)
    with pytest.warns(UserWarning, match="cannot be kept"):
        assert lran.MPC(MODEL, 10, 1, 0, (-0.1, 0.1), (-1, 1))([[3.0, 1]], [0, 0]) == pytest.approx(
            -0.1
        )


def test_one_sensor_is_enough_and_an_offset_can_be_removed():
    model = lran.DMD(3).fit(X[..., :1], inputs=U, delays=2)
    plain, adapting = (
        closed(lran.MPC(model, 20, 1, 0.1, offset_gain=gain), [1], 150, push=0.5, shown=slice(1))[0]
        for gain in (0.0, 0.2)
    )
    assert abs(plain[-1, 0] - 1) > 0.05 and abs(adapting[-1, 0] - 1) < 1e-3


def test_a_nonlinear_plant_is_held_where_it_is_unstable():
    def step(x, u):
        return x + 0.2 * (x - x**3) + 0.2 * u

    rng = np.random.default_rng(0)
    u, states = rng.uniform(-1, 1, (40, 20, 1)), [rng.uniform(-1.5, 1.5, (40, 1))]
    for k in range(19):
        states.append(step(states[-1], u[:, k]))
    options = {"latent_dim": 1, "delays": 1, "max_steps": 20, "verbose": False}
    parts = {"operator": lran.NonlinearOperator(3), "decoder": lran.SnapshotDecoder()}
    model = lran.fit(np.stack(states, 1), inputs=u, dynamics="nonlinear", **parts, **options)
    mpc, x = lran.MPC(model, 15, 1, 0.01, (-0.6, 0.6)), np.array([-1.0])
    for _ in range(50):
        x = step(x, mpc(x[None], [0.0]))
    assert abs(x) < 0.01
    assert pytest.approx(1.2, abs=0.01) == model.linearise([0.0], [0.0]).A


@given(st.lists(st.floats(width=64), min_size=6, max_size=6))
def test_no_measurement_gives_a_wild_input(values):
    mpc = lran.MPC(MODEL, 5, 1, 0.1, (0.2, 1), (-3, 3), offset_gain=0.1)
    with warnings.catch_warnings(action="ignore"):
        assert all(0.2 <= mpc(x, [0, 0])[0] <= 1 for x in np.reshape(values, (3, 1, 2)))


def test_after_a_solver_failure_the_last_plan_goes_on(monkeypatch):
    mpc = lran.MPC(MODEL, 5, 1, 0.1, (-1, 1))
    mpc([[1.0, 0]], [0, 0])
    expected = mpc.plan[1].copy()
    monkeypatch.setattr(planner.Planner, "improved", lambda *_: None)
    with pytest.warns(UserWarning, match="No plan"):
        assert mpc([[0.9, 0]], [0, 0]) == expected


def test_it_warns_outside_the_training_range():
    with pytest.warns(UserWarning, match="leave the range"):
        lran.MPC(MODEL)([[0.0, 0]], [500, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"state_weight": [1, 2, 3]},
        {"state_weight": [[1, 2], [2, 1]]},
        {"input_weight": -1},
        {"input_bounds": (1, -1)},
        {"state_bounds": 3},
        {"horizon": 0},
    ],
    ids=str,
)
def test_bad_settings_are_named(options):
    with pytest.raises(lran.LRANError, match=next(iter(options))):
        lran.MPC(MODEL, **options)


def test_scipy_and_python_control_get_the_plants_own_response():
    system = MODEL.linearise()
    truth = scipy.signal.dlsim((A, B, np.eye(2), np.zeros((2, 1)), 0.5), U[0])
    for found, expected in zip(
        scipy.signal.dlsim(system.to_scipy(), U[0])[:2], truth, strict=False
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    plant = system.to_control()
    assert (plant.dt, plant.input_labels, plant.output_labels) == (0.5, ["u0"], ["y0", "y1"])
    np.testing.assert_allclose(
        plant(0.3 + 1j), np.linalg.solve((0.3 + 1j) * np.eye(2) - A, B), atol=1e-5
    )
