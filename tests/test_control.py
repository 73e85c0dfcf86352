"""MPC and linear systems, against Riccati's equation and the plants' own."""

import copy
import warnings

import control
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from random_models import OPTIONS
from support import linear

import lran_lightning as lran
from lran_lightning.control import planner
from lran_lightning.control.plant import Plant
from lran_lightning.model.noise import Noise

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
        {"horizon": 10**11},
        {"horizon": 50_000},
        {"control_horizon": 31},
        {"rate_bounds": (0.1, 1)},
        {"rate_bounds": 1},
        {"disturbances": ["wind"]},
        {"disturbances": [0]},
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


def test_one_channel_without_inputs_reaches_python_control():
    x = 0.99 ** np.arange(300) * np.sin(0.3 * np.arange(300))
    poles = lran.DMD(2).fit(x[:, None], delays=2).linearise().to_control().poles()
    np.testing.assert_allclose(np.sort_complex(poles), 0.99 * np.exp([-0.3j, 0.3j]), atol=1e-6)


GAINS = np.array([[0.0, 0.5], [0.2, -0.1], [0.3, 0.1]])
DRIVE = np.random.default_rng(1).standard_normal((300, 3))
LOG = pd.DataFrame(
    np.hstack([linear(A.T, 1, 300, inputs=DRIVE[None], gain=GAINS)[0], DRIVE]),
    pd.date_range("2030-01-01", periods=300, freq="min"),
    ["level", "flow", "pump", "rain", "valve"],
)
NAMED = lran.DMD(2).fit(LOG, inputs=["pump", "rain", "valve"], scaling="standard")


@pytest.mark.parametrize("moves", [3, 10])
def test_the_plan_solves_the_exact_quadratic_program(moves):
    rain, last, start = np.sin(np.arange(10.0)), np.array([0.3, 0.0, -0.2]), np.array([-1.0, 0.5])

    def unrolled(flat):
        """From the plant's own equations."""
        steered = flat.reshape(moves, 2)[np.arange(10).clip(max=moves - 1)]
        plan, states = np.insert(steered, 1, rain, 1), [start]
        for u in plan:
            states.append(A @ states[-1] + u @ GAINS)
        return plan, np.array(states[1:]), np.diff(steered, axis=0, prepend=[last[::2]])

    def cost(flat):
        plan, states, changes = unrolled(flat)
        tracking = ((states - [2, 0]) ** 2 @ [1, 0.2]).sum()
        return tracking + 0.1 * (plan[:, ::2] ** 2).sum() + 0.5 * (changes**2).sum()

    def room(flat):
        _, states, changes = unrolled(flat)
        return np.r_[0.9 - states[:, 1], (0.25 - changes).ravel(), (changes + 0.1).ravel()]

    exact = scipy.optimize.minimize(
        cost,
        np.tile(last[::2], moves),
        bounds=[(-0.6, 0.6)] * 2 * moves,
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    limits = {"rate_bounds": (-0.1, 0.25), "control_horizon": moves, "disturbances": ["rain"]}
    mpc = lran.MPC(
        NAMED, 10, [1, 0.2], 0.1, (-0.6, 0.6), (None, [None, 0.9]), change_weight=0.5, **limits
    )
    u = mpc(start[None], [2, 0], last, rain)
    np.testing.assert_allclose(mpc.plan, unrolled(exact.x)[0], atol=1e-4)
    np.testing.assert_allclose(mpc.path, unrolled(exact.x)[1], atol=1e-4)
    assert u[1] == rain[0] and (u - last).max() <= 0.25


def test_labelled_arguments_are_matched_by_name_and_time():
    history, rain = LOG[:50], LOG["rain"]
    wanted = pd.DataFrame({"flow": 0.0, "level": np.linspace(0, 1, 300)}, LOG.index)
    plain = lran.MPC(
        NAMED, 8, [2, 0], [0.1, 0.3], ([-1, -0.2], [1, None]), change_weight=1, disturbances=[1]
    )
    values = LOG.to_numpy()
    plain(values[49:50, :2], wanted.to_numpy()[50:58, ::-1], values[48, 2:], values[49:57, 3])
    named = lran.MPC(
        NAMED,
        8,
        {"level": 2},
        pd.Series({"valve": 0.3, "pump": 0.1}),
        {"valve": (-0.2, None), "pump": (-1, 1)},
        change_weight=1,
        disturbances="rain",
    )
    named(history.iloc[:, ::-1], wanted[::-1], disturbances=rain.sample(frac=1, random_state=0))
    np.testing.assert_allclose(named.plan, plain.plan, atol=1e-9)
    with pytest.raises(lran.LRANError, match="Level"):
        lran.MPC(NAMED, state_weight={"Level": 1})
    with pytest.raises(lran.LRANError, match="needs disturbances"):
        named(history, {"level": 1})

    stepper = lran.Stepper(NAMED)
    state = stepper.start(history)
    state, _ = stepper.step(state, LOG.iloc[50, ::-1])
    np.testing.assert_allclose(stepper.output(state), values[51, :2], atol=1e-6)


def test_a_fields_reference_is_matched_by_its_coordinates():
    field = xr.DataArray(X[0], {"time": np.arange(25.0), "x": [0.0, 1.0]})
    mpc = lran.MPC(lran.DMD(2).fit(field, inputs=U[0]), 4, 1, 0.1)
    expected = mpc(X[0, 9:10], X[0, 10:14])
    np.testing.assert_allclose(mpc(field[:10], field[::-1, ::-1]), expected, atol=1e-8)


def test_the_rate_is_never_broken_and_a_conflict_is_named():
    mpc = lran.MPC(MODEL, 10, [1, 0], input_bounds=(-1, 1), rate_bounds=(-0.03, 0.07))
    changes = np.diff(closed(mpc, [2, 0], 40)[1], axis=0)
    assert -0.03 <= changes.min() < -0.029 and 0.069 < changes.max() <= 0.07
    with pytest.warns(UserWarning, match="too far outside"):
        assert mpc([[0.0, 0]], [0, 0], past_inputs=[5]) == 1


@pytest.mark.parametrize("options", [{"change_weight": 1}, {"rate_bounds": (-1, 1)}], ids=str)
@pytest.mark.parametrize("denominator", [[1, -1.4, 0.55], [1, -1.5, 0.5], [1, -0.8]], ids=str)
def test_it_switches_on_without_a_kick(denominator, options):
    valve = 50 + np.repeat(np.random.default_rng(0).uniform(-5, 5, (150, 1)), 4, 0)
    delays = len(denominator) - 1
    heat = 20 + scipy.signal.lfilter([0, 0.1, 0.05][: delays + 1], denominator, valve - 50, axis=0)
    model = lran.DMD().fit(heat, inputs=valve, delays=delays, scaling="standard")
    mpc = lran.MPC(model, 20, input_bounds=(0, 100), **options)
    integrates = sum(denominator) == 0
    level = 20 if integrates else 20 + 2 * [0.1, 0.15][delays - 1] / sum(denominator)
    with warnings.catch_warnings(action="error"):
        assert mpc([level] * delays, level) == pytest.approx(50 if integrates else 52, abs=1e-3)


def test_a_guess_of_the_past_inputs_is_named():
    with pytest.warns(UserWarning, match="not at rest.*past_inputs"):
        lran.MPC(MODEL, change_weight=1)([[0.0, 5]], [0, 0])
    with pytest.warns(UserWarning, match="several inputs.*past_inputs"):
        lran.MPC(NAMED, change_weight=1)([[0.0, 0]], [0, 0])


def said(mpc, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mpc(*arguments)
    return " ".join(str(warning.message) for warning in caught)


def test_it_says_when_it_cannot_act():
    apart = linear(np.diag([0.9, 0.8]), inputs=U, gain=np.array([[0.5, 0]]))
    model = lran.DMD(2).fit(apart, inputs=U)
    assert "cannot act on 'y1':" in said(lran.MPC(model), [[0.0, 0]], [1, 0])
    assert not said(lran.MPC(model, state_weight=[1, 0]), [[0.0, 0]], [1, 0])
    late = scipy.signal.lfilter([0, 0, 0, 0, 0.2], [1, -0.8], U, axis=1)
    model = lran.DMD().fit(late, inputs=U, delays=4)
    assert "Lengthen the horizon" in said(lran.MPC(model, 3), np.zeros(4), 0.1)
    assert not said(lran.MPC(model, 4), np.zeros(4), 0.1)


@pytest.mark.parametrize("pole", [0.9, 0.999, 1.0, 1.02])
def test_it_says_when_it_cannot_reach_the_reference_but_not_on_the_way_there(pole):
    model = lran.DMD(1).fit(linear(np.array([[pole]]), inputs=U, gain=np.eye(1) / 10), inputs=U)
    needed = (1 - pole) * 10 * 2  # To rest at 2.

    def warns(*bounds):
        return "cannot reach" in said(lran.MPC(model, 3, 1, 0, *bounds), [[0.0]], [2])

    assert not warns((needed - 0.5, needed + 0.5))
    assert warns((needed - 0.5, needed - 0.01 - 0.2 * abs(needed)))
    assert warns((needed - 0.5, needed + 0.5), (None, 1))


def test_a_reference_on_another_branch_of_steady_states_is_within_reach():
    class Curved(lran.Operator):
        def step(self, z, u):
            return 0.9 * z + 0.1 * (u**2 + 0.5 * u)

    model = lran.DMD(1).fit(linear(np.eye(1) / 2, inputs=U / 4, gain=np.eye(1)), inputs=U / 4)
    sign = model.encode([[1.0]])[0]
    model.core.operator = Curved()
    for reference, unreachable in (
        (1.2, False),
        (1.7, True),
    ):  # u = -1 gives 0.5, and u = 1 gives 1.5.
        mpc = lran.MPC(model, 5, input_bounds=(-1, 1), rate_bounds=(-0.01, 0.01))
        assert ("cannot reach" in said(mpc, [[0.0]], [sign * reference], [-1])) == unreachable


DRIVEN = [name for name in OPTIONS if OPTIONS[name]().core.sizes.inputs]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", DRIVEN)
def test_every_operator_option_is_planned_as_predict_runs_it(name):
    model, rng = OPTIONS[name](), np.random.default_rng(0)
    history, past, wind = rng.standard_normal((3, 2)), rng.standard_normal((2, 2)), np.ones(6)
    past[-1, 0] = 1
    mpc = lran.MPC(model, 6, 1, 0.1, (-1, 1), control_horizon=4, disturbances=[0])
    mpc(history, [1, -2], past, wind)
    if not model.stochastic:  # With feed-through, a filter would know the next input already.
        expected = model.predict(history, 6, inputs=np.vstack([past, mpc.plan]))
        np.testing.assert_allclose(mpc.path, expected, atol=1e-5)

    plant = Plant(model, 6, 4, [0, 1])
    plant.x, plant.z, plant.forecast = mpc._plant.x, mpc._plant.z, np.zeros((6, 2))
    moves, nudges = rng.standard_normal((4, 2)), 1e-5 * np.eye(8).reshape(8, 4, 2)
    with torch.inference_mode():
        slopes = (plant.predict(moves + nudges).path - plant.predict(moves - nudges).path) / 2e-5
        np.testing.assert_allclose(
            plant.jacobians(plant.predict(moves[None]).one(0)), slopes, atol=1e-5
        )


class OnlyAStep(lran.Operator):
    """As a user would write it, without the constant that the estimate of an offset moves."""

    def step(self, z, u):
        return MODEL.core.operator.step(z, u)


@pytest.mark.parametrize("kind", ["own operator", "stochastic"])
def test_other_models_remove_an_offset_too(kind):
    model = copy.deepcopy(MODEL)
    if kind == "stochastic":
        model.core.noise = Noise()
        model.core.noise.build(model.core.sizes)
    else:
        model.core.operator = OnlyAStep()
    states, _ = closed(lran.MPC(model, 10, [1, 0], 0.1, offset_gain=0.3), [1, 0], 60, push=0.5)
    assert states[-1, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_stochastic_models_filter_remembers_more_than_the_history():
    model, rng = OPTIONS["stochastic driven"](), np.random.default_rng(0)
    readings, applied = rng.standard_normal((12, 2)), list(rng.standard_normal((2, 2)))
    readings[6] = readings[9, 0] = np.nan
    mpc = lran.MPC(model, 5, 1, 0.1)
    applied.append(mpc(readings[:3], [0, 0], applied))
    for row in range(3, 12):
        applied.append(mpc(readings[row : row + 1], [0, 0]))
    expected = model.predict(readings, 5, inputs=np.vstack([applied[:-1], mpc.plan]))
    np.testing.assert_allclose(mpc.path, expected, atol=1e-5)
    mpc(readings[:5], [0, 0], applied[:4])  # No continuation, so the filter starts again.
    expected = model.predict(readings[:5], 5, inputs=np.vstack([applied[:4], mpc.plan]))
    np.testing.assert_allclose(mpc.path, expected, atol=1e-5)
