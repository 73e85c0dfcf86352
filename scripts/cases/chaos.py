"""Chaos, a noisy field and several equilibria, fitted with dynamics="auto" and no other setting."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.io import netcdf_file
from tools.attractors import two_wells
from tools.recorded import note, note_error
from tools.runs import chosen, hardware, peak_memory, table
from tools.textbook import valid_steps

import lran_lightning as lran
from cases.autonomous import best_regression
from lran_lightning.datamodules import ChaoticKuramotoSivashinsky, Lorenz

LORENZ_EXPONENT = 0.906
SST_TRAINING, SST_LEAD = 322, 6  # Months.
SADDLE_RATES = np.array([1.25, -0.8])  # The roots of s^2 - 0.45 s - 1.
STARTS = 100
Figures = dict[str, Any]


def fitted(records: Any, dt: float, seed: int, options: Namespace) -> tuple[Any, Figures]:
    start, cpu = time.perf_counter(), time.process_time()
    model = lran.fit(records, dt=dt, dynamics="auto", seed=seed, verbose=options.verbose)
    return model, {
        "model": model.settings["chosen"],
        "seconds": time.perf_counter() - start,
        "cpu_seconds": time.process_time() - cpu,
        "gigabytes": peak_memory(),
    }


def lorenz(seed: int, options: Namespace, noise: float = 0.0) -> Figures:
    system = Lorenz(seed=seed, noise=noise)
    train, test = system.arrays()["train"], system.arrays()["test"]
    model, found = fitted([train], system.dt, seed, options)
    histories = test[:8000].reshape(16, 500, 3)
    exponent = model.lyapunov_exponents(histories, 5000)[0]
    return found | {
        "valid_steps": valid_steps(model.predict, test, test, STARTS, 2000),
        "exponent": exponent,
        "exponent_off": abs(exponent / LORENZ_EXPONENT - 1),
    }


def noisy_lorenz(seed: int, options: Namespace) -> Figures:
    return lorenz(seed, options, noise=0.1)


def kuramoto_sivashinsky(seed: int, options: Namespace) -> Figures:
    system = ChaoticKuramotoSivashinsky(seed=seed)
    train, test = system.arrays()["fields"]
    model, found = fitted([train], system.dt, seed, options)
    run = model.predict(test[:200], 100_000)
    own, true = (np.mean(np.abs(np.fft.rfft(x)) ** 2, 0) for x in (run, np.r_[train, test]))
    energetic = true > 1e-3 * true.max()
    return found | {
        "valid_steps": valid_steps(model.predict, test, test, STARTS, 2000),
        "latent_dim": model.latent_dim,
        "peak_ratio": np.abs(run).max() / np.abs(train).max(),
        "spectrum_off": np.abs(own[energetic] / true[energetic] - 1).max(),
    }


def pulses(seed: int, options: Namespace) -> Figures:
    """Two narrow pulses on 128 points each, which the Lorenz system moves and scales."""
    system, grid = Lorenz(seed=seed), np.linspace(-1, 1, 128)

    def field(states: np.ndarray) -> np.ndarray:
        places, heights = states[:, :2, None] / [[22], [30]], states[:, 2:, None] / 25
        return (heights * np.exp(-(((grid - places) / 0.04) ** 2))).reshape(len(states), -1)

    train, test = (field(system.arrays()[part]) for part in ("train", "test"))
    model, found = fitted([train], system.dt, seed, options)
    regression = best_regression([train])[1]
    return found | {
        "valid_steps": valid_steps(model.predict, test, test, STARTS, 300),
        "regression_steps": valid_steps(regression, test, test, STARTS, 300),
    }


def sst(seed: int, options: Namespace) -> Figures:
    with netcdf_file(options.data / "pacific_sst.nc", mmap=False) as file:
        field = np.array(file.variables["sst"][:], dtype=float)
    model, found = fitted([field[:SST_TRAINING]], 1.0, seed, options)
    presents = np.arange(SST_TRAINING - 1, len(field) - SST_LEAD)
    histories = field[presents[:, None] + np.arange(1 - model.delays, 1)]
    missed = model.predict(histories, SST_LEAD)[:, -1] - field[presents + SST_LEAD]
    return found | {"error": np.nanmean(missed**2)}


def wells(seed: int, options: Namespace) -> Figures:
    model, found = fitted(*two_wells(seed), seed, options)
    equilibria = [e for e in model.equilibria() if e.supported]
    places = np.array([e.state[0] for e in equilibria])
    if options.verbose:
        print(*(f"{e.state} {e.supported}\n{e.spectrum}" for e in model.equilibria()), sep="\n")
    found |= {"equilibria": len(equilibria), "place_off": np.inf, "saddle_off": np.inf}
    if equilibria:
        rates = equilibria[np.abs(places).argmin()].spectrum.continuous
        found["place_off"] = np.abs(places[:, None] - [-1, 0, 1]).min(0).max()
        found["saddle_off"] = np.abs(rates[:, None] / SADDLE_RATES - 1).min(0).max()
    return found


SYSTEMS = lorenz, noisy_lorenz, kuramoto_sivashinsky, pulses, sst, wells
PARTS = {part.__name__: part for part in SYSTEMS}


def run(options: Namespace) -> None:
    for name in chosen(options, PARTS):
        rows = []
        for seed in range(options.seed, options.seed + options.seeds):
            found = PARTS[name](seed, options)
            found = {k: v.item() if isinstance(v, np.generic) else v for k, v in found.items()}
            if "valid_steps" in found:  # Guarded figures must be better when smaller.
                note_error(f"chaos/{name}/per_valid_step", 1 / max(1, found["valid_steps"]), seed)
            for what, value in found.items():
                (note_error if what == "error" else note)(f"chaos/{name}/{what}", value, seed)
            rows.append([seed, *found.values()])
        table(f"{name}, on {hardware()}", ["seed", *found], rows)
