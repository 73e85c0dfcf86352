"""The public files that docs/your-data.md names, split as their benchmarks are."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat

from tools.systems import Case

# With the options that `lran train` needs for each.
FILES = {
    "vonKarman_a.dat": "",
    "single_pendulum.mat": "--data.variable=Y_id",
    "mocap35.npz": "",
    "kuramoto_sivishinky.mat": "",
    "opinf_heat.h5": "",
    "mrcosts_tower_temperature.nc": "",
    "pydmd_input_sample.npy": "--data.time_axis=-1",
    "cascaded_tanks.csv": "--config=cascaded_tanks",
}


def pendulum(folder: Path) -> Case:
    cells = [
        x.T[::10] - [np.pi, 0] for x in loadmat(folder / "single_pendulum.mat")["Y_id"].ravel()
    ]
    return Case([cells[0], cells[2], cells[3]], [cells[1]], 0.01)


def wake(folder: Path) -> Case:
    rows = np.loadtxt(folder / "vonKarman_a.dat")[:, 1:]
    amplitude = np.hypot(*rows[2::4, :2].T)
    return Case([rows[0::4]], [rows[2::4][np.argmax(amplitude > 0.01 * amplitude[-1]) :]], 0.4)


def silverbox(folder: Path) -> Case:
    u, y = (loadmat(folder / "silverbox.mat")[name].T for name in ("V1", "V2"))
    train, *tests = slice(40650, 105712), slice(105712, 127400), slice(100, 40575)
    return Case(
        [y[train]], [y[t] for t in tests], 1 / 610.35, [u[train]], [u[t] for t in tests], 50, 1e3
    )


def emps(folder: Path) -> Case:
    train, test = loadmat(folder / "emps.mat"), loadmat(folder / "emps_pulses.mat")
    return Case([train["qm"]], [test["qm"]], 1e-3, [train["vir"]], [test["vir"]], 20, 1e3)


def tanks(folder: Path) -> Case:
    table = np.genfromtxt(folder / "cascaded_tanks.csv", delimiter=",", skip_header=1)
    u, test_u, y, test_y = table.T[:4, :, None]
    return Case([y], [test_y], 4.0, [u], [test_u], 50)
