"""The normal forms that are worth trying on some data."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from ...classical.modal import modal
from ...data.prepared import PreparedData
from ...errors import LRANError
from ...networks.small import ProjectedEncoder, SnapshotDecoder
from ...operators.normal_form import NormalFormOperator
from ..growing import GrowingWindows
from .plan import (
    DECODER_WEIGHTS,
    Constraints,
    Plan,
    highest_degree,
    histories_for,
    shared_parts,
)

SHAPES = [(1, 0), (2, 0), (1, 1), (3, 0)]  # Oscillating and real modes.


def _shapes(constraints: Constraints, dt: float | None) -> list[tuple[int, int]]:
    given = constraints.operator if isinstance(constraints.operator, NormalFormOperator) else None
    if constraints.latent_dim:
        return [(given or NormalFormOperator()).counts(constraints.latent_dim, dt)]
    if given is None:
        return SHAPES
    known = [len(block) for block in given.fixed_blocks(dt)]
    reals, fewest = max(known.count(1), given.real_modes or 0), max(1, known.count(2))
    counts = [len(given.resonances)] if given.resonances else [fewest, fewest + 1]
    return [(pairs, reals) for pairs in counts]


def _networks(latent: int, features: int) -> dict[str, Any]:
    weights = max(min(DECODER_WEIGHTS, 120 * features), 10 * features)
    return {
        "encoder": ProjectedEncoder(4, highest_degree(latent, latent, 5, 150)),
        "decoder": SnapshotDecoder(highest_degree(latent, features, 7, weights)),
    }


def normal_forms(data: PreparedData, constraints: Constraints) -> Iterator[Plan]:
    if data.train.series.inputs is not None:
        raise LRANError('A normal form takes no inputs. Use dynamics="nonlinear" or "auto".')
    features = data.train.series.features.shape[1]
    for index, (pairs, reals) in enumerate(_shapes(constraints, data.preprocessor.layout.dt)):
        latent = 2 * pairs + reals
        histories = histories_for(data, constraints, latent)
        if index:  # Larger forms are slow to try, so they get one history, if it shows their modes.
            delays = histories[-2:][0] if features < 2 * latent else histories[0]
            histories = [delays] * modal(data.with_delays(delays).train, pairs, reals).complete
        parts = _networks(latent, features) | shared_parts(GrowingWindows())
        label = f"{pairs} oscillating mode{'s' * (pairs != 1)}"
        label += f" and {reals} real" * bool(reals)
        # These forms are tried only if the one with a mode fewer does well.
        base = {(1, 1): "1 oscillating mode", (3, 0): "2 oscillating modes"}.get((pairs, reals))
        parities = (True, False) if constraints.operator is None and latent == 2 else (False,)
        choices: list[tuple] = [
            (delays, even, None) for delays, even in product(histories, parities)
        ]
        # In a family, a supple h would stand in for the parameter, and blur where growth begins.
        if data.train.series.parameters is not None and len(parities) > 1:
            choices = [(delays, True, 2) for delays in histories[-2:]]
            choices += [(histories[-1], True, 1), (histories[-1], False, 2)]
        for delays, even, degree in choices:
            own = parts | {"operator": NormalFormOperator(reals, degree, even=even)}
            yield Plan(
                "normal_form",
                label + ", cubic" * (degree == 1) + ", even" * even,
                delays,
                latent,
                own,
                base=base if index > 1 else None,
            )
