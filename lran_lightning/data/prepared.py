"""From trajectories to windows: split, fit the preprocessing, choose what was not given."""

import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ..errors import LRANError, check_memory
from . import defaults
from .arrays import as_trajectories, check_alike
from .gaps import always_missing, split_at_gaps
from .pod import modes_for, pod
from .preprocessor import Layout, Preprocessor
from .sampling import sampling, split_at_holes
from .scaling import moments, scales
from .settings import DataSettings
from .split import hold_back, subsampled
from .trajectories import Splits, Trajectory, chunks
from .windows import Series, Windows

WIDE = 128  # Wider states are projected on POD modes unless the user says otherwise.
IN_MEMORY_VALUES = 2**25


@dataclass
class PreparedData:
    """Everything that a method needs to be fitted and scored.

    Attributes:
        chosen: The settings that were chosen from the data.
        checksum: Of the raw training and validation data.
        raw_test: The test trajectories as given, for pictures of the truth.
    """

    preprocessor: Preprocessor
    train: Windows
    val: Windows
    test: Windows
    long_val: Windows
    extra_tests: dict[str, Windows]
    raw_test: Sequence[Trajectory]
    checksum: int
    chosen: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _each(splits: Splits, change: Callable[[Sequence], list[Trajectory]]) -> Splits:
    def apply(part: Sequence) -> list[Trajectory]:
        return change(part) if part is not None and len(part) else []

    extra = {name: apply(part) for name, part in splits.extra_tests.items()}
    train, val, test = map(apply, (splits.train, splits.val, splits.test))
    return Splits(train, val, test, extra, apply(splits.long_val))


def _values(part: Sequence[Trajectory], preprocessor: Preprocessor) -> Iterator[torch.Tensor]:
    layout = preprocessor.layout
    for piece in chunks(part):
        piece = piece.astype(np.complex128 if layout.is_complex else np.float64, copy=False)
        yield preprocessor.values(torch.from_numpy(piece.reshape(-1, *layout.state_shape)))


def _fit_scaling(
    train: Sequence[Trajectory], preprocessor: Preprocessor, settings: DataSettings
) -> None:
    layout = preprocessor.layout
    mean, spread = moments(preprocessor.scaled(v).numpy() for v in _values(train, preprocessor))
    if not spread.any():
        raise LRANError("Every channel of the training data is constant: nothing to learn.")
    if settings.scaling == "rms":
        size = np.sqrt(np.mean(mean**2 + spread**2))
        preprocessor.scale = torch.from_numpy(np.full_like(mean, size))
    if settings.scaling in ("none", "rms"):
        return
    where = np.arange(layout.values) if preprocessor.keep is None else preprocessor.keep.numpy()
    if layout.is_complex:  # Real and imaginary parts share a unit.
        where, spread = where // 2, np.repeat(np.hypot(spread[0::2], spread[1::2]) / 2**0.5, 2)
    preprocessor.offset = torch.from_numpy(mean)
    scale = scales(mean, spread, settings.scaling, layout.state_shape, where)
    preprocessor.scale = torch.from_numpy(scale)
    if layout.inputs:
        mean, spread = moments(t.inputs[:-1] for t in train if t.inputs is not None and len(t) > 1)
        preprocessor.input_offset = torch.from_numpy(mean)
        preprocessor.input_scale = torch.from_numpy(np.where(spread > 0, spread, 1.0))


def _fit_pod(train: Sequence[Trajectory], preprocessor: Preprocessor, rank: int | None) -> float:
    """Set the basis, and return the share of the energy that it holds."""
    width, count = preprocessor.features, sum(map(len, train))
    if rank is not None and rank > min(width, count):
        raise LRANError(
            f"pod_rank is {rank}, but there are {count} training snapshots of {width} values. "
            f"Give at most {min(width, count)}."
        )
    most = rank or min(64, count, max(4, 2**24 // width))
    check_memory("The POD basis", width * most, "Lower pod_rank or coarsen the field.")
    modes, energy = pod(
        lambda: (preprocessor.scaled(v).numpy() for v in _values(train, preprocessor)), width, most
    )
    rank = rank or modes_for(energy, 1 - 1e-6)
    # Scaled so that features stay of order one, however many points the field has.
    if preprocessor.scale is not None:
        preprocessor.scale *= (width / min(rank, 8)) ** 0.5
    preprocessor.basis = torch.from_numpy(np.ascontiguousarray(modes[:, :rank]))
    return float(energy[:rank].sum())


def _series(part: Sequence[Trajectory], preprocessor: Preprocessor, irregular: bool) -> Series:
    lengths = np.array([len(trajectory) for trajectory in part], dtype=np.int64)
    shape = (int(lengths.sum()), preprocessor.features)
    if shape[0] * shape[1] <= IN_MEMORY_VALUES:
        series = Series(np.empty(shape), lengths)
    else:
        with tempfile.TemporaryFile() as file:
            series = Series(np.memmap(file, np.float32, "w+", shape=shape), lengths)
    if not part:
        return series
    basis, row = preprocessor.basis, 0
    series.outside = None if basis is None else np.empty(shape[0])
    for values in _values(part, preprocessor):
        scaled = preprocessor.scaled(values)
        features = scaled if basis is None else scaled @ basis
        series.features[row : row + len(values)] = features.numpy()
        if series.outside is not None:
            dropped = scaled.norm(dim=1) ** 2 - features.norm(dim=1) ** 2
            series.outside[row : row + len(values)] = dropped.clamp(min=0).numpy()
        row += len(values)
    if preprocessor.layout.inputs:
        inputs = np.concatenate([t.inputs for t in part if t.inputs is not None])
        series.inputs = preprocessor.scale_inputs(torch.from_numpy(inputs)).numpy()
    if irregular:
        stamps = [t.times - t.times[0] for t in part if t.times is not None]
        series.times = np.concatenate(stamps) / (preprocessor.layout.dt or 1.0)
    return series


def _clean(splits: Splits, layout: Layout, notes: list[str]) -> tuple[Splits, Preprocessor, bool]:
    """Settle the layout and the sampling, and cut the trajectories at missing values."""
    splits = _each(splits, as_trajectories)
    if not splits.train:
        raise LRANError("There are no trajectories. Give at least one array (time, *state).")
    extra = [t for part in splits.extra_tests.values() for t in part]
    everything = [*splits.train, *splits.val, *splits.test, *splits.long_val, *extra]
    check_alike(everything)
    first = splits.train[0]
    layout.state_shape = tuple(int(size) for size in first.states.shape[1:])
    layout.is_complex = any(t.states.dtype.kind == "c" for t in everything)
    layout.inputs = 0 if first.inputs is None else first.inputs.shape[1]
    found = sampling(everything, layout.dt)
    notes.extend([found.note] if found.note else [])
    layout.dt = None if found.dt is None else float(found.dt)
    if found.irregular and any(t.times is None for t in everything):
        raise LRANError("The samples are irregular, but some trajectories have no times. Add them.")
    if not found.irregular and (dt := found.dt) is not None and first.times is not None:
        splits = _each(splits, lambda part: split_at_holes(part, dt))

    mask = always_missing(splits.train)
    preprocessor = Preprocessor(layout)
    if mask.any():
        present = np.repeat(~mask, 2 if layout.is_complex else 1)
        preprocessor.keep = torch.from_numpy(np.flatnonzero(present))
        notes.append(f"{mask.sum()} of {mask.size} points are always missing, and are left out.")

    def without_gaps(part: Sequence[Trajectory]) -> list[Trajectory]:
        pieces, note = split_at_gaps(part, mask, layout.channel_names)
        notes.extend([note] if note else [])
        return pieces

    return _each(splits, without_gaps), preprocessor, found.irregular


def _check_lengths(splits: Splits, settings: DataSettings, span: int) -> None:
    wanted = {"training": 1, "validation": settings.val_fraction, "test": settings.test_fraction}
    for (name, share), part in zip(
        wanted.items(), (splits.train, splits.val, splits.test), strict=True
    ):
        longest = max(map(len, part or splits.train))
        if longest < span or (share and not part):
            problem = (
                f"the longest {name} trajectory has {longest}"
                if part
                else f"trajectories of at most {longest} are too short to spare {name} data"
            )
            raise LRANError(
                f"A window needs {span} snapshots (horizon {settings.horizon or 2}, delays "
                f"{settings.delays or 1}, subsample {settings.subsample or 1}), but {problem}. "
                "Lower these settings or give more data."
                + " An array of three axes is many trajectories: put a single one in a list."
                * (name == "training" and len(part) > 10 * longest)
            )


def _checksum(splits: Splits) -> int:
    checksum, both = 0, [*splits.train, *splits.val]
    for piece in chunks(both):
        checksum = zlib.crc32(np.ascontiguousarray(piece).data, checksum)
    columns = [a.ravel() for t in both for a in (t.times, t.inputs) if a is not None]
    return zlib.crc32(np.concatenate([[len(t) for t in both], *columns]).data, checksum)


def prepare(splits: Splits, settings: DataSettings, layout: Layout) -> PreparedData:
    """Run the whole preparation. `layout` brings dt and the names, and is filled in."""
    settings._check_settings()
    notes: list[str] = []
    splits, preprocessor, irregular = _clean(splits, layout, notes)
    if irregular and (settings.delays or 1) > 1:
        raise LRANError("Delays need evenly spaced samples, and these are not. Set delays to 1.")
    span = (settings.horizon or 2) + (settings.delays or 1) - 1
    rows = (span - 1) * (settings.subsample or 1) + 1
    roomy = rows + (settings.horizon is None and max(map(len, splits.train)) >= 4 * rows)
    splits, note = hold_back(splits, settings.val_fraction, settings.test_fraction, roomy)
    notes.extend([note] if note else [])
    _check_lengths(splits, settings, rows)
    checksum = _checksum(splits)

    def room() -> int:
        return min(max(map(len, part)) for part in (splits.train, splits.val, splits.test) if part)

    _fit_scaling(splits.train, preprocessor, settings)
    if settings.pod_rank or (settings.pod_rank is None and preprocessor.features > WIDE):
        kept = _fit_pod(splits.train, preprocessor, settings.pod_rank)
        notes.append(f"{preprocessor.features} POD modes hold {kept:.4%} of the training energy.")
    train = _series(splits.train, preprocessor, irregular)
    step = layout.subsample = settings.subsample or defaults.subsample(train, room(), span)
    if step > 1:
        splits = _each(splits, lambda part: [subsampled(t, step) for t in part])
        layout.dt = layout.dt and layout.dt * step
        train = _series(splits.train, preprocessor, irregular)
    layout.delays = settings.delays or defaults.delays(train, min(room(), 3 * (room() - span + 1)))
    horizon = settings.horizon or defaults.horizon(
        train, max(3, room() * 2 // 3) - layout.delays + 1
    )
    horizon = min(horizon, room() - layout.delays + 1)

    def windows(part: Sequence[Trajectory]) -> Windows:
        series = _series(part, preprocessor, irregular)
        return replace(training, series=series, stride=settings.holdout_stride)

    training = Windows(train, horizon, layout.delays, score_delays=settings.score_delays)
    if short := int((train.lengths < training.span).sum()):
        notes.append(
            f"{short} of {len(train.lengths)} training trajectories are shorter than a window "
            f"({training.span} snapshots), and give none."
        )
    val, rank = windows(splits.val), 0 if preprocessor.basis is None else preprocessor.features
    used = {"subsample": step, "pod_rank": rank, "delays": layout.delays, "horizon": horizon}
    return PreparedData(
        preprocessor,
        training,
        val,
        test=windows(splits.test),
        long_val=windows(splits.long_val) if splits.long_val else val,
        extra_tests={name: windows(part) for name, part in splits.extra_tests.items()},
        raw_test=splits.test or splits.val,
        checksum=checksum,
        chosen={name: value for name, value in used.items() if getattr(settings, name) is None},
        notes=notes,
    )
