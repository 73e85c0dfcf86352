"""The main modes of records without inputs, as coordinates for a normal form."""

from dataclasses import dataclass

import numpy as np
import torch

from ..data.pod import pod
from ..data.preprocessor import embed
from ..data.records import first_rows, main_period
from ..data.windows import Windows
from .dynamics import elapsed_of, fit_dynamics, least_squares

PAIRS = 4000
SPARE = 6


@dataclass
class Modal:
    """z = (x - origin) directions, laid out as a NormalFormOperator's state. Others follow it.

    Attributes:
        rates: Each mode's eigenvalue, per step.
        driving: `(pairs, reals)`: how |z_j|^2 drives each real mode.
        x: Training snapshots.
        complete: Whether the data showed as many modes as were asked for.
    """

    origin: np.ndarray
    directions: np.ndarray
    rates: np.ndarray
    driving: np.ndarray
    x: np.ndarray
    complete: bool


def _eigenmodes(s: np.ndarray, elapsed: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Of an affine fit to pairs `(2, rows, rank)`: rates, vectors, rest values and energies."""
    matrix, drift = fit_dynamics(s[0], s[1], np.ones((s.shape[1], 1)), elapsed)
    values, vectors = (part.astype(complex) for part in np.linalg.eig(matrix))
    change = values if elapsed is not None else values - 1
    rates = values if elapsed is not None else np.log(values + 1e-300)
    rest = -(drift[0] @ vectors) / np.where(change == 0, 1, change)
    energy = (s[0] @ vectors).var(0) * (np.abs(np.linalg.pinv(vectors)) ** 2).sum(1)
    return rates, vectors, rest, energy


def modal(windows: Windows, pairs: int, reals: int) -> Modal:
    """DMD at the lowest rank that has so many modes, of which the strongest are kept."""
    sample, latent = windows.pairs(PAIRS), 2 * pairs + reals
    x, elapsed = sample.x.numpy(), elapsed_of(sample)
    mean, longest = x[0].mean(0), int(windows.series.lengths.max())
    modes, energy = pod(lambda: [x[0] - mean], x.shape[2], min(latent + SPARE, *x.shape[1:]))
    modes = modes[:, : max(1, int((energy > 1e-13 * energy[0]).sum()))]
    s, slowest = (x - mean) @ modes, 2 * np.pi / main_period(windows.series)
    for rank in range(min(latent, modes.shape[1]), modes.shape[1] + 1):
        rates, vectors, rest, energy = _eigenmodes(s[..., :rank], elapsed)
        turning = (rates.imag > max(2 / longest, slowest / 20)) & (rates.imag < 0.999 * np.pi)
        found = np.flatnonzero(turning & (rates.imag > 0.5 * np.abs(rates.real)))
        if len(found) >= pairs:
            break
    found = found[np.argsort(-energy[found])[:pairs]]
    found = found[np.argsort(rates[found].imag)]
    columns = np.zeros((modes.shape[1], 2 * len(found)))
    columns[:rank, 0::2], columns[:rank, 1::2] = vectors[:, found].real, vectors[:, found].imag
    z = s[0] @ columns - np.stack([rest[found].real, rest[found].imag], 1).ravel()
    shift = s[0].mean(0) @ columns - z.mean(0)

    # What those modes leave of the snapshots, largest first, gives all other coordinates.
    left = np.eye(len(columns)) - columns @ least_squares(s[0] @ columns, s[0])
    _, values, right = np.linalg.svd(s[0] @ left, full_matrices=False)
    count = len(columns) - columns.shape[1]
    others = left @ right[:count].T / (values[:count] + 1e-300) * len(s[0]) ** 0.5
    missing = latent - min(latent, len(columns))
    columns = np.pad(np.hstack([columns, others]), ((0, 0), (0, missing)))
    shift = np.pad(shift, (0, columns.shape[1] - len(shift)))
    extra = -0.1 * slowest + 1j * slowest * np.arange(len(found) + 2, pairs + 2)
    rates = np.r_[rates[found], extra, np.zeros(reals)]

    z = s @ columns - shift
    squares = z[0, :, 0 : 2 * pairs : 2] ** 2 + z[0, :, 1 : 2 * pairs : 2] ** 2
    size = np.where(squares.max(0) > 0, squares.max(0), 1)
    squares, columns[:, : 2 * pairs] = (
        squares / size,
        columns[:, : 2 * pairs] / np.repeat(size**0.5, 2),
    )
    shift[: 2 * pairs] /= np.repeat(size**0.5, 2)
    driving, ones = np.zeros((pairs, reals)), np.ones((len(squares), 1))
    for k, column in enumerate(range(2 * pairs, latent)):
        w, steps = z[..., column], 1.0 if elapsed is None else elapsed
        rate = least_squares(np.hstack([w[0][:, None], squares, ones]), (w[1] - w[0]) / steps)[0]
        rates[pairs + k] = np.clip(rate, -slowest / 4, -2 / longest) if pairs else min(rate, 0.1)
        # A real mode is 0 where nothing oscillates, and follows the amplitudes from there.
        *slopes, level = least_squares(np.hstack([squares, ones]), w[0])
        reach = np.abs(w[0] - level).max() or 1.0
        columns[:, column], shift[column] = (
            columns[:, column] / reach,
            (shift[column] + level) / reach,
        )
        driving[:, k] = -rates[pairs + k].real * np.array(slopes) / reach
    directions = modes @ columns
    origin = mean + least_squares(directions.T, shift)
    return Modal(origin, directions, rates, driving, x[0], len(found) == pairs and not missing)


def fastest_change(windows: Windows, found: Modal, pairs: int) -> float:
    """The largest change of any amplitude in one step, as a share of that amplitude's range."""
    series, delays = windows.series, windows.delays
    period = 2 * np.pi / found.rates[:pairs].imag.min() if pairs else main_period(series) / 16
    fastest, block = 0.0, max(1, round(period))
    for row, length in list(zip(first_rows(series), series.lengths, strict=True))[:32]:
        if length >= delays + 2 * block:
            rows = np.arange(row, row + length - delays + 1, every := max(1, block // 16))
            stacks = torch.from_numpy(
                np.asarray(series.features[rows + np.arange(delays)[:, None]])
            )
            z = (embed(stacks, None, delays)[0].numpy() - found.origin) @ found.directions
            sizes = np.hstack(
                [
                    np.hypot(z[:, 0 : 2 * pairs : 2], z[:, 1 : 2 * pairs : 2]),
                    z[:, 2 * pairs : pairs + len(found.rates)],
                ]
            )
            each = block // every
            means = sizes[: len(sizes) // each * each].reshape(-1, each, sizes.shape[1]).mean(1)
            fastest = max(fastest, np.abs(np.diff(means, axis=0)).max(initial=0) / block)
    return fastest or 0.3 / period
