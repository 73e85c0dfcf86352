"""Finding a low-order linear system in the training data, if one explains them.

Each candidate is a least-squares fit of z_next = z K + u B + c on a few combinations z of the
delayed snapshots. They are judged by long forecasts: one step shows little but the noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .windows import Series, Windows

MOST_ORDER = 16
MOST_COLUMNS = 320  # Of a delay-embedded snapshot that is searched over delays.
PAIRS, TRIALS = 3000, 160
NO_SKILL = 0.5  # Of the variance. Sensor noise never makes an accepted system miss this much.
MANY = 8  # Records.
EXACT = 1e-10  # Of the variance: as good as single precision gets.


@dataclass
class LinearSystem:
    """z = (x - mean) weights, z_next = z matrix + [u, 1] forcing, and x ~ mean + z output.

    It is `disturbed` if its errors grow along a forecast, which mild nonlinearity does as well.
    It is `looped` if it is disturbed under feedback, so that only single steps can judge it.
    """

    delays: int
    mean: np.ndarray
    weights: np.ndarray
    matrix: np.ndarray
    forcing: np.ndarray
    output: np.ndarray
    disturbed: bool = False
    looped: bool = False

    def rest(self) -> np.ndarray | None:
        """The z that stays put without inputs. A trend has none within reach."""
        change = np.eye(len(self.matrix)) - self.matrix
        z = np.linalg.lstsq(change.T, self.forcing[-1], rcond=1e-12)[0]
        solved = np.linalg.norm(z @ change - self.forcing[-1]) < 1e-9
        return z if solved and np.linalg.norm(z) < 30 else None

    @property
    def order(self) -> int:
        """The latent size. Without inputs there is no drift, so a trend takes a coordinate."""
        return len(self.matrix) + (len(self.forcing) == 1 and self.rest() is None)


def _solve(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design, target, rcond=1e-9)[0]


class _Trial:
    """The fits with one number of delays, and the windows on which to judge forecasts."""

    def __init__(self, series: Series, delays: int, steps: int, trials: int = TRIALS) -> None:
        self.delays, self.width = delays, series.features.shape[1]
        self.newest = slice((delays - 1) * self.width, delays * self.width)
        pairs = Windows(series, 2, delays).sample(PAIRS)
        x, self.y = pairs.x.numpy()
        self.mean = x.mean(0)
        self.x, self.y = x - self.mean, self.y - self.mean
        self.drive = np.ones((len(x), 1))
        if pairs.inputs is not None:
            self.drive = np.hstack([pairs.inputs[0].numpy(), self.drive])
        spread = np.asarray(series.features[:100_000], dtype=np.float64).std(0)
        # Every channel counts alike, whatever its unit. POD coefficients share one.
        alike = series.outside is not None or self.width > 64
        self.scale = np.where(
            (spread > 1e-12 * spread.max()) & (not alike), spread, spread.max() or 1
        )
        self.steps = min(steps, max(1, (int(series.lengths.max()) - delays) * 2 // 3))
        windows = Windows(series, self.steps + 1, delays)
        rows = windows.rows(windows.spread(PAIRS if steps == 1 else trials))
        # Errors within this factor are a tie. Those of single steps are independent, and so sharp.
        self.tie = 1 + min(0.15, 2 / rows.shape[1]) if steps == 1 else 1.15
        self.features = np.asarray(series.features[rows], dtype=np.float64)
        self.inputs = np.zeros((*rows.shape, 0)) if series.inputs is None else series.inputs[rows]
        self.variance = float(((spread / self.scale) ** 2).mean()) or 1.0
        self.floor = np.inf

    def _bases(self) -> Iterator[np.ndarray]:
        """Combinations in order of their size, then of what they tell about the future."""
        scale = np.tile(self.scale, self.delays)
        scale = np.r_[scale, np.ones(self.x.shape[1] - len(scale))]
        _, values, right = np.linalg.svd(
            np.linalg.qr(self.x / scale, mode="r"), full_matrices=False
        )
        rank = max(
            1, min(int((values > 1e-7 * values[0]).sum()), len(self.x) - self.drive.shape[1] - 2)
        )
        white = right[:rank].T / scale[:, None] / (values[:rank] + 1e-300) * len(self.x) ** 0.5
        yield white
        design = np.hstack([self.x @ white, self.drive])
        step = _solve(design, np.hstack([self.y @ white, self.y[:, self.newest] / self.scale]))
        missed = self.y[:, self.newest] / self.scale - design @ step[:, rank:]
        freedom = max(1, len(design) - design.shape[1]) * self.width
        self.floor = float((missed**2).sum() / freedom / self.variance)
        seen = [design[:, :rank].T @ self.x[:, self.newest] / self.scale / len(design)]
        for _ in range(np.clip(self.steps, 10, 60)):
            seen.append(step[:rank, :rank] @ seen[-1])
        if self.delays > 1 and np.isfinite(future := np.hstack(seen)).all():
            yield white @ np.linalg.svd(future, full_matrices=False)[0]

    def systems(self) -> Iterator[LinearSystem]:
        for basis in self._bases():
            basis = basis[:, :MOST_ORDER]
            before, after = self.x @ basis, self.y @ basis
            output = before.T @ self.x / len(before)  # The coordinates are white.
            for rank in range(1, basis.shape[1] + 1):
                step = _solve(np.hstack([before[:, :rank], self.drive]), after[:, :rank])
                parts = basis[:, :rank], step[:rank], step[rank:], output[:rank]
                yield LinearSystem(self.delays, self.mean, *parts)

    def forecast(self, system: LinearSystem) -> tuple[np.ndarray, np.ndarray]:
        """Latent paths and their errors, for a system with no more delays than these."""
        first, present = self.delays - system.delays, self.delays - 1
        x = np.hstack([*self.features[first : present + 1], *self.inputs[first:present]])
        # Rounded as in training, so that no fit wins that needs double precision.
        path = [(x - system.mean).astype(np.float32) @ system.weights.astype(np.float32)]
        matrix = system.matrix.astype(np.float32).astype(np.float64)
        for push in self.inputs[present:-1] @ system.forcing[:-1] + system.forcing[-1]:
            path.append(path[-1] @ matrix + push)
        newest = slice((system.delays - 1) * self.width, system.delays * self.width)
        z = np.stack(path)
        states = z[1:] @ system.output[:, newest] + system.mean[newest]
        return z, (states - self.features[present + 1 :]) / self.scale

    def error(self, system: LinearSystem, whole: bool = False) -> float:
        """The share of the variance that forecasts miss, raised by what fitting flatters."""
        by_step = (self.forecast(system)[1] ** 2).mean((1, 2)) / self.variance
        error = float(by_step.mean())
        if not whole:  # Disturbances swamp the late steps of good and bad systems alike.
            error = (error * float(by_step[: 1 + len(by_step) // 8].mean())) ** 0.5
        used = len(system.matrix) + len(system.forcing)
        if self.steps == 1:  # Scored on the very pairs that chose the combinations.
            used = len(system.weights) + len(system.forcing)
        penalty = (len(self.x) + 2 * used) / max(len(self.x) - used, 0.1)
        return error * penalty + EXACT if np.isfinite(error) else np.inf

    def best(self) -> tuple[LinearSystem, float]:
        """The smallest system that is about as good as any."""
        scored = [(system, self.error(system)) for system in self.systems()]
        lowest = min(error for _, error in scored)
        near = [pair for pair in scored if pair[1] <= self.tie * lowest]
        return min(near, key=lambda pair: (len(pair[0].matrix), pair[1]))

    def is_curved(self, system: LinearSystem) -> bool:
        """Whether a nonlinear function of the state foretells the errors of other windows."""
        z, missed = self.forecast(system)
        rng, gains = np.random.default_rng(0), []
        held = np.arange(z.shape[1]) * 8 // z.shape[1] % 3 == 1
        if z.shape[1] < 24:
            return False
        for step in {0, len(missed) // 8, len(missed) // 2}:
            state, target = np.hstack([z[0], z[step + 1]]), missed[step]
            state = (state - state.mean(0)) / (np.sqrt(state.var(0).sum()) or 1.0)
            waves = np.cos(state @ rng.normal(size=(state.shape[1], 200)) + rng.uniform(0, 7, 200))
            plain = np.c_[z[0], np.ones(len(state))]
            both = np.hstack([target, waves])
            both -= plain @ _solve(plain[~held], both[~held])
            rest, waves = both[:, : self.width], both[:, self.width :]
            gram = waves[~held].T @ waves[~held] + 1e-2 * np.eye(200)
            left = rest[held] - waves[held] @ np.linalg.solve(gram, waves[~held].T @ rest[~held])
            gains.append((left**2).sum() / min((rest[held] ** 2).sum(), (target[held] ** 2).sum()))
        return min(gains) < 0.6


def linear_system(series: Series, delays: Sequence[int], steps: int) -> LinearSystem | None:
    """The best system with one of these rising numbers of delays; None if the data are not linear.

    `steps` is the length of the forecasts by which it is judged.
    """
    if series.times is not None or series.features.shape[1] * delays[0] > 1024:
        return None
    with np.errstate(all="ignore"):  # Candidates may be unstable.
        kept, floor = None, np.inf
        for count in delays:
            if np.maximum(series.lengths - count, 0).sum() < max(5, 1.5 * count):
                break
            trial = _Trial(series, count, steps)
            system, error = trial.best()
            # Delays cost the user history. A state that is seen whole gains a little by the
            # averaging of its noise, which is not worth the first one.
            whole = kept and kept[0].delays == 1 < trial.width and trial.floor > 0.3 * floor
            gain = 0.4 if whole and steps > 1 else 1 / trial.tie
            if kept is None or error < gain * trial.error(kept[0]):
                kept, floor = (system, error, trial), trial.floor
            if kept[1] < 3 * EXACT:
                break
        if kept is None or not np.isfinite(kept[1]):
            return None
        system, error, trial = kept
        error = trial.error(system, whole=True)
        if error < 100 * EXACT or (floor < 1e-13 and error < 1e-5):
            return system
        # Sensor noise leaves the same error at every step. Disturbances add up, and so do
        # the faults of a wrong model, which among many channels could pass unnoticed.
        system.disturbed = error > min(4 * floor, NO_SKILL) and error > 1e-3
        if floor > 0.3 or error > (300 if trial.width <= 8 else 4) * floor:
            return None
        # Within one record even a linear fit's errors are a function of the state.
        if error < 4 * floor and len(series.lengths) < MANY:
            return system
        return None if trial.is_curved(system) else system


def is_nonlinear(series: Series, steps: int) -> bool:
    """Whether a nonlinear function of one snapshot foretells what a linear one misses."""
    with np.errstate(all="ignore"):
        trial = _Trial(series, 1, steps, 6 * TRIALS)
        system, error = trial.best()
        return 100 * EXACT < error < np.inf and trial.is_curved(system)
