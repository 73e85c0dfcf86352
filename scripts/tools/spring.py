"""Writes docs/spring.csv, the README's example: a simulated mass on a spring that stiffens."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

ROWS, STEP = 1500, 0.02  # Seconds.
MASS, DAMPING, STIFFNESS, STIFFENING = 1.0, 2.0, 160.0, 2e5  # In SI units.
SENSOR_NOISE = 0.1  # Millimetres.


def rate(_: float, state: np.ndarray, force: float) -> list[float]:
    position, velocity = state
    spring = STIFFNESS * position + STIFFENING * position**3
    return [velocity, (force - DAMPING * velocity - spring) / MASS]


def main() -> None:
    rng = np.random.default_rng(0)
    forces = np.repeat(rng.normal(0, 1.5, ROWS // 3), 3).round(2)
    states = [np.zeros(2)]
    for force in forces[:-1]:
        states.append(solve_ivp(rate, (0, STEP), states[-1], args=(force,), rtol=1e-9).y[:, -1])
    positions = 1000 * np.array(states)[:, 0] + rng.normal(0, SENSOR_NOISE, ROWS)
    table = pd.DataFrame(
        {"time [s]": STEP * np.arange(ROWS), "force [N]": forces, "position [mm]": positions}
    )
    table.to_csv(Path(__file__).parents[2] / "docs/spring.csv", index=False, float_format="%.2f")


if __name__ == "__main__":
    main()
