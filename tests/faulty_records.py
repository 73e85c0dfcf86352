"""Generated records for the checks of data: faulty ones, and healthy ones that look faulty."""

import numpy as np
from scipy.signal import lfilter


def decay(length=1200, period=25, damping=0.01, phase=0.0):
    angle = 2 * np.pi / period * np.arange(length)
    return np.exp(-damping * angle) * np.sin(angle * np.sqrt(1 - damping**2) + phase)


def released(**options):
    return decay(phase=np.pi / 2, **options)


def noisy(x, size, seed=0):
    x = np.reshape(x, (len(x), -1))
    return x + size * np.random.default_rng(seed).standard_normal(x.shape)


def ambient(length=1200, seed=0):
    """A randomly driven oscillator, with a spread of about 0.5."""
    kicks = np.random.default_rng([seed, 1]).standard_normal(length + 200)
    return lfilter([0.05], [1, -1.85, 0.92], kicks)[200:]


def stepped(rate, start, dt, length, inner=10):
    """A mechanical system x'' = rate(x, v), by the semi-implicit Euler rule: x, v and x''."""
    (x, v), rows = start, []
    for _ in range(length):
        rows.append((x, v, rate(x, v)))
        for _ in range(inner):
            v += dt / inner * rate(x, v)
            x += dt / inner * v
    return np.array(rows)


def iterated(step, start, length=1000):
    rows = [start]
    for _ in range(length - 1):
        rows.append(step(rows[-1]))
    return np.array(rows)


def healthy():
    """Records without inputs that have neither spikes nor a lead-in, by name."""
    k, rng = np.arange(1500), np.random.default_rng(0)
    impacts = stepped(lambda x, v: -x - 0.01 * v - 900 * max(x - 0.4, 0), (-1, 0), 0.1, 1500, 20)
    growth = 1 / np.sqrt(1 + 1e6 * np.exp(-0.03 * k))
    return {
        "struck at once": decay(),
        "released at once": released(),
        "finely sampled": released(length=4000, period=400, damping=0.03),
        "beats": decay(damping=0.002) - decay(period=26.5, damping=0.002),
        "square wave": np.sign(np.sin(k / 15 + 0.1)),
        "telegraph": np.cumsum(rng.random(1500) < 0.02) % 2.0,
        "sawtooth": k % 47 / 47,
        "pulse train": (k % 50 == 30) + 0.2 * np.sin(k / 9),
        "impacts": impacts,
        "acceleration in impacts": impacts[:, 2] / impacts[:, 2].std(),
        "bouncing": np.abs(decay(period=60, damping=0.005)),
        "logistic map": iterated(lambda x: 3.99 * x * (1 - x), 0.3),
        "Ricker map": iterated(lambda x: x * np.exp(4 * (1 - x)), 0.3),
        "relaxation": stepped(lambda x, v: 8 * (1 - x * x) * v - x, (2, 0), 0.1, 1500)[:, :2],
        "pendulum from its top": stepped(lambda x, v: -np.sin(x) - 0.05 * v, (3.13, 0), 0.1, 1500)[
            :, 0
        ],
        "instability": growth * np.sin(k / 4),
        "sigmoid": 1 / (1 + 300 * np.exp(-0.01 * k)),
        "step response": 1 - np.exp(-k / 200),
        "ambient": ambient(),
        "heavy-tailed kicks": lfilter([0.1], [1, -0.9], rng.standard_t(2.5, 1500)),
        "coarse converter": np.round(1.2 * np.sin(k / 100) + 0.15 * rng.standard_normal(1500)),
    }


PLANTS = {
    "lag": ([0, 0.1], [1, -0.9]),
    "resonance": ([0, 0.06, 0.05], [1, -1.7, 0.81]),
    "dead time": ([0, 0, 0, 0.15], [1, -0.85]),
}


def closed_loop(plant="lag", gains=(2, 0.2), kicks=0.1, sensor=0.0, moves=0.5, length=1500, seed=0):
    """Outputs and inputs under PI control, with `kicks` to the state and set-point `moves`."""
    rng, (b, a) = np.random.default_rng(seed), map(np.array, PLANTS[plant])
    wanted = np.repeat(rng.uniform(-moves, moves, length // 50), 50)
    x, y, u = np.zeros((3, length))
    integral = 0.0
    for k in range(4, length):
        x[k] = b[1:] @ u[k - 1 : k - len(b) : -1] - a[1:] @ x[k - 1 : k - len(a) : -1]
        x[k] += kicks * rng.normal()
        y[k] = x[k] + sensor * rng.normal()
        integral += gains[1] * (wanted[k] - y[k])
        u[k] = gains[0] * (wanted[k] - y[k]) + integral
    return y[:, None], u[:, None]
