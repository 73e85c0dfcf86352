"""MPC on fitted models, against MPC that knows the equations and the state."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.optimize import minimize
from tools import controlled_plants
from tools.recorded import note, note_error
from tools.runs import chosen, hardware, table

import lran_lightning as lran
from lran_lightning.datamodules import ForcedDuffing, Motor
from lran_lightning.datamodules.duffing import duffing_rate
from lran_lightning.datamodules.solvers.ode import integrate

Run = Callable[[np.ndarray, np.ndarray], np.ndarray]
MARGIN = 0.002  # For shares near zero, which the manual gives to a tenth of a per cent.
SHORT_NAMES = {"DMD with control": "dmd", "EDMD": "edmd"}


@dataclass
class Task:
    """Follow `reference(k)` for so many `steps`. `run` is the plant, and `shown` its outputs."""

    run: Run
    shown: slice
    start: tuple[float, float]
    reference: Callable[[np.ndarray], np.ndarray]
    steps: int
    horizon: int
    weight: float
    limit: float = 1.0
    bound: float | None = None

    def loop(self, control: Callable[[np.ndarray, np.ndarray, np.ndarray], float]) -> Any:
        """The cost, the largest output, and each step's CPU seconds."""
        states, inputs, seconds = np.array([self.start]), np.zeros(0), []
        for k in range(self.steps):
            ahead, start = self.reference(k + 1 + np.arange(self.horizon)), time.process_time()
            inputs = np.r_[inputs, control(states, inputs, ahead)]
            seconds.append(time.process_time() - start)
            states = np.vstack([states, self.run(states[-1:], inputs[None, -1:])[0, 1]])
        outputs = states[1:, self.shown]
        errors = outputs - self.reference(1 + np.arange(self.steps))
        return (errors**2).sum() + self.weight * inputs @ inputs, np.abs(outputs).max(), seconds

    def knowing(self) -> Callable[..., float]:
        """Solved by SciPy's SLSQP, so that it shares no code with ours."""
        plan = np.zeros(self.horizon)

        def control(states: np.ndarray, _: np.ndarray, ahead: np.ndarray) -> float:
            kept: dict[bytes, Any] = {}

            def path(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                if u.tobytes() not in kept:
                    plans = u + 1e-7 * np.eye(len(u) + 1, len(u), -1)
                    paths = self.run(states[[-1] * len(plans)], plans)[:, 1:, self.shown]
                    paths = paths.reshape(len(plans), -1)
                    kept[u.tobytes()] = paths[0], (paths[1:] - paths[0]) / 1e-7
                return kept[u.tobytes()]

            def cost(u: np.ndarray) -> tuple[float, np.ndarray]:
                errors = path(u)[0] - ahead.ravel()
                slope = 2 * (path(u)[1] @ errors + self.weight * u)
                return errors @ errors + self.weight * u @ u, slope

            inside = {
                "type": "ineq",
                "fun": lambda u: self.bound + np.r_[path(u)[0], -path(u)[0]],
                "jac": lambda u: np.vstack([path(u)[1].T, -path(u)[1].T]),
            }
            limits = [(-self.limit, self.limit)] * len(plan)
            rules = [inside] if self.bound else []
            guess, options = np.r_[plan[1:], plan[-1]], {"maxiter": 200, "ftol": 1e-7}
            plan[:] = minimize(
                cost, guess, (), "SLSQP", True, bounds=limits, constraints=rules, options=options
            ).x
            return plan[0]

        return control

    def learned(self, model: lran.KoopmanModel, horizon: int | None = None) -> Callable[..., float]:
        bounds = None if self.bound is None else (-self.bound, self.bound)
        mpc = lran.MPC(
            model, horizon or self.horizon, 1, self.weight, (-self.limit, self.limit), bounds
        )

        def control(states: np.ndarray, inputs: np.ndarray, ahead: np.ndarray) -> float:
            # Before the start, the plant is taken to have stood still without input.
            rows = np.arange(len(states) - max(2, model.delays), len(states))
            past = np.r_[0, inputs][(rows[:-1] + 1).clip(0)]
            return mpc(states[rows.clip(0), self.shown], ahead[: mpc.horizon], past)[0]

        return control


def _duffing(starts: np.ndarray, u: np.ndarray) -> np.ndarray:
    return integrate(
        lambda x, k: duffing_rate(x, 0.5, -1, 1, u[:, k]), starts, 0.25, u.shape[1] + 1, 0.05
    )


def _do_mpc(task: Task) -> Callable[..., float]:
    """do-mpc on the Duffing equation itself, by collocation and IPOPT, with the task's cost."""
    with warnings.catch_warnings(action="ignore"):  # About its optional features.
        import do_mpc

    model = do_mpc.model.Model("continuous")
    x, v = model.set_variable("_x", "x"), model.set_variable("_x", "v")
    u = model.set_variable("_u", "u")
    model.set_rhs("x", v)
    model.set_rhs("v", -0.5 * v + x - x**3 + u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.collocation_deg = (
        task.horizon,
        0.25,
        3,
    )
    mpc.settings.supress_ipopt_output()
    wanted = task.reference(np.zeros(1))[0]
    error = (x - wanted[0]) ** 2 + (v - wanted[1]) ** 2
    mpc.set_objective(mterm=error, lterm=error + task.weight * u**2)
    mpc.set_rterm(u=0.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -task.limit, task.limit
    mpc.setup()
    mpc.x0 = np.array(task.start, dtype=float)
    mpc.set_initial_guess()
    return lambda states, *_: float(mpc.make_step(states[-1][:, None].astype(float))[0, 0])


def _held(*state: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda k: np.tile(state, (len(k), 1))


MOTOR, SPEED = Motor().run, slice(1, 2)
TASKS = {
    "motor": {
        "step": Task(
            MOTOR, SPEED, (0, 0.6), lambda k: 0.3 * np.sign(k - 149.5)[:, None], 300, 100, 0.01
        ),
        "bounded cosine": Task(
            MOTOR,
            SPEED,
            (-0.1, 0.1),
            lambda k: 0.5 * np.cos(np.pi * k / 150)[:, None],
            300,
            100,
            0.01,
            bound=0.4,
        ),
    },
    "duffing": {
        "well to well": Task(_duffing, slice(2), (-1, 0), _held(1, 0), 60, 30, 0.1, 0.5),
        "to the saddle": Task(_duffing, slice(2), (-1, 0), _held(0, 0), 60, 30, 0.1, 0.5),
    },
}


def _models(plant: str, seed: int, verbose: bool) -> Iterator[tuple[str, lran.KoopmanModel]]:
    data = Motor() if plant == "motor" else ForcedDuffing()
    records, delays = data.trajectories(), 2 if plant == "motor" else 1
    yield "auto", lran.fit(records, dt=data.dt, dynamics="auto", seed=seed, verbose=verbose)
    yield "DMD with control", lran.DMD().fit(records, dt=data.dt, delays=delays, scaling="standard")
    edmd = lran.EDMD(lran.Polynomials(5), ridge=1e-9)
    yield "EDMD", edmd.fit(records, dt=data.dt, delays=delays, scaling="standard")


def _milliseconds(prefix: str, seconds: list[float], seed: int) -> tuple[float, float]:
    """Note and return the median and the 99th percentile."""
    median, worst = 1e3 * np.quantile(seconds, [0.5, 0.99])
    note(f"{prefix}/median_ms".replace(" ", "_"), median, seed)
    note(f"{prefix}/worst_ms".replace(" ", "_"), worst, seed)
    return median, worst


def exact_rows(seed: int) -> Iterator[list[str]]:
    for name, noise in ("clean", 0.0), ("noisy", 0.01):
        excess = [controlled_plants.excess_cost(10 * seed + k, noise) for k in range(5)]
        note_error(f"control/exact/{name}/excess_cost", max(excess), seed, MARGIN)
        yield [name, ", ".join(f"{share:+.3%}" for share in excess)]


def speed_rows(seed: int, verbose: bool) -> Iterator[list[str]]:
    for name, seconds in controlled_plants.step_times(seed, verbose):
        median, worst = _milliseconds(f"control/speed/{name}", seconds, seed)
        yield [name, f"{median:.2f}", f"{worst:.1f}"]


def rows(plant: str, seed: int, verbose: bool) -> Iterator[list[str]]:
    best = {name: task.loop(task.knowing())[0] for name, task in TASKS[plant].items()}
    peer = {}
    if plant == "duffing" and find_spec("do_mpc") is None:
        print("do-mpc is left out. To compare with it: pip install do-mpc")
    elif plant == "duffing":
        for name, task in TASKS[plant].items():
            peer[name], _, seconds = task.loop(_do_mpc(task))
            median, worst = _milliseconds(f"control/{plant}/{name}/do-mpc", seconds, seed)
            excess = f"{peer[name] / best[name] - 1:+.1%} of {best[name]:.4g}"
            yield [f"{plant}, {name}", "do-mpc", excess, "", f"{median:.2f}, {worst:.1f}"]
    for label, model in _models(plant, seed, verbose):
        for name, task in TASKS[plant].items():
            cost, largest, _ = task.loop(task.learned(model))
            prefix = f"control/{plant}/{name}/{SHORT_NAMES.get(label, label)}".replace(" ", "_")
            note_error(f"{prefix}/excess_cost", cost / best[name] - 1, seed, MARGIN)
            if peer:
                note_error(f"{prefix}/above_do-mpc", cost / peer[name] - 1, seed, MARGIN)
            median, worst = _milliseconds(prefix, task.loop(task.learned(model, 30))[2], seed)
            if task.bound:
                note_error(f"{prefix}/over_bound", largest / task.bound - 1, seed, MARGIN)
            over = f"{largest / task.bound - 1:+.2%}" if task.bound else ""
            excess = f"{cost / best[name] - 1:+.1%} of {best[name]:.4g}"
            yield [f"{plant}, {name}", label, excess, over, f"{median:.2f}, {worst:.1f}"]


def run(options: Namespace) -> None:
    header = ["Task", "Model", "Cost", "Over the bound", "A step's ms: median, 99%"]
    seed, verbose = options.seed, options.verbose
    # Some tasks press against their bounds on purpose.
    warnings.filterwarnings("ignore", module="cases.control|tools.controlled_plants")
    for part in chosen(options, [*TASKS, "exact", "speed"]):
        if part == "exact":
            title = "Five linear plants, against the exact quadratic program"
            table(title, ["Training data", "Cost"], exact_rows(seed))
        elif part == "speed":
            title = f"30 states, 3 inputs and a horizon of 30, on {hardware()}"
            table(title, ["Model", "A step's CPU ms: median", "99%"], speed_rows(seed, verbose))
        else:
            table(hardware(), header, rows(part, seed, verbose))
