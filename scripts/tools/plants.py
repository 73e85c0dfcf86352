"""Random driven plants, each decided by its number."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.signal

from tools.systems import Case

ORDERS = (1, 2, 2, 3, 4, 5, 6, 8, 12, 16, 24, 40)
KINDS = ("linear", "saturation", "dead zone", "sensor", "spring", "friction", "bilinear")
EXCITATIONS = ("white", "smooth", "steps", "multisine")
HISTORY, SETTLING = 50, 300


@dataclass
class Plant:
    """x_next = x A + u B and y = x C, with a nonlinearity of this `kind`.

    Attributes:
        reading: Gives the value of unit spread that a spring or a friction acts on.
        acting: The direction in which that force changes the state.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    kind: str = "linear"
    dead_time: int = 0
    reading: np.ndarray | None = None
    acting: np.ndarray | None = None

    def states(self, u: np.ndarray) -> np.ndarray:
        u = np.roll(u, self.dead_time, axis=0)
        if self.kind == "saturation":
            u = np.tanh(1.2 * u)
        if self.kind == "dead zone":
            u = u - u.clip(-0.5, 0.5)
        x = np.zeros((len(u) + 1, len(self.A)))
        for k, push in enumerate(u @ self.B):
            x[k + 1] = x[k] @ self.A + push
            if self.reading is not None and self.acting is not None:
                x[k + 1] -= self._force(x[k] @ self.reading, u[k, 0]) * self.acting
        return x[:-1]

    def _force(self, value: float, u: float) -> float:
        if self.kind == "spring":
            return value**3 / (4 + value**2)
        return np.tanh(4 * value) / 2 if self.kind == "friction" else value * np.tanh(u) / 2

    def outputs(self, u: np.ndarray) -> np.ndarray:
        y = self.states(u) @ self.C
        return np.logaddexp(0, 2 * y + 1) / 2 if self.kind == "sensor" else y


def _modes(rng: np.random.Generator, order: int, band: float) -> np.ndarray:
    """Pairs with frequencies across the excited `band`, and a real mode if one is left."""
    damping = np.exp(rng.uniform(np.log(0.01), np.log(0.4 if order < 10 else 0.05)))
    places = (np.arange(order // 2) + rng.uniform(0.2, 0.8, order // 2)) / max(1, order // 2)
    blocks = []
    for angle in np.pi * band * (0.05 + 0.85 * places):
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        blocks.append(np.exp(-damping * angle) * np.array(turn))
    if order % 2:
        blocks.append(np.array([[rng.uniform(0.7, 0.98)]]))
    return scipy.linalg.block_diag(*blocks)


def _excitation(rng: np.random.Generator, kind: str, rows: int, band: float) -> np.ndarray:
    if kind == "steps":
        u = rng.standard_normal(rows)[np.cumsum(rng.random(rows) < band / 2) % rows]
    elif kind == "multisine":
        lines = np.exp(2j * np.pi * rng.random(int(band * rows / 2)))
        u = np.fft.irfft(np.r_[0, lines], rows)
    else:
        u = rng.standard_normal(rows)
        if kind == "smooth":
            u = scipy.signal.sosfilt(scipy.signal.butter(4, band, output="sos"), u)
    return u / u.std()


def random_plant(number: int) -> tuple[str, Case]:
    """Its description and its records. The test record has no noise, but for its history."""
    rng = np.random.default_rng(number)
    # Even and odd numbers go through the same orders and kinds, so any two sets are alike.
    order, kind = ORDERS[number // 2 % len(ORDERS)], KINDS[number // 2 % len(KINDS)]
    inputs, outputs = rng.choice([1, 1, 2, 3]), rng.choice([1, 1, 2, 4])
    rows = int(np.exp(rng.uniform(np.log(max(600, 200 * order)), np.log(16_000))))
    noise, excitation = rng.choice([0.002, 0.01, 0.05, 0.2]), rng.choice(EXCITATIONS)
    band = rng.uniform(0.15, 0.5) if order < 10 else 0.7
    A = _modes(rng, order, band)
    plant = Plant(A, rng.standard_normal((inputs, order)), rng.standard_normal((order, outputs)))
    records = [
        np.column_stack([_excitation(rng, excitation, SETTLING + n, band) for _ in range(inputs)])
        for n in (rows, 2000)
    ]
    spreads = plant.states(records[0]).std(0)
    plant.B /= (spreads + spreads.mean()) / 2  # Every mode is excited, though not equally.
    x = plant.states(records[0])
    plant.C /= (x @ plant.C).std(0)
    plant.kind, plant.dead_time = kind, rng.choice([0, 0, 0, 0, 8])
    if kind in ("spring", "friction", "bilinear"):
        # On the first mode. A spring turns it, and the others damp it, about as much as it decays.
        plant.reading = np.eye(order)[0] / x[:, 0].std()
        direction = np.eye(order)[1 if kind == "spring" and order > 1 else 0]
        decay = 1 - np.abs(np.linalg.eigvals(A[:2, :2])).max()
        plant.acting = direction * x[:, 0].std() * min(1.5 * decay, 0.3)
    train, test = (plant.outputs(u)[SETTLING:] for u in records)
    spread = noise * train.std(0)
    train += spread * rng.standard_normal(train.shape)
    test[:HISTORY] += spread * rng.standard_normal(test[:HISTORY].shape)
    words = (
        f"{kind}, order {order}, {inputs} to {outputs}, {rows} rows, {excitation}, noise {noise}"
    )
    if plant.dead_time:
        words += ", dead time"
    u, test_u = (u[SETTLING:] for u in records)
    return words, Case([train], [test], 1.0, [u], [test_u], HISTORY)
