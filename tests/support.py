"""Planted systems and short ways to run the product."""

import json
from pathlib import Path

import numpy as np
import pytest

import lran_lightning as lran
from lran_lightning.cli.main import main

ROOT = Path(__file__).resolve().parent.parent
NON_NORMAL = np.array([[0.9, 0.3, 1.5], [-0.3, 0.9, 0.0], [0.0, 0.0, 0.6]])


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside the checkout")
    return path


def linear(matrix=NON_NORMAL, count=20, length=25, seed=0, inputs=None, gain=None):
    """Trajectories of x_next = x matrix + u gain."""
    states = [np.random.default_rng(seed).standard_normal((count, len(matrix)))]
    for k in range(length - 1):
        states.append(states[-1] @ matrix + (0 if inputs is None else inputs[:, k] @ gain))
    return np.stack(states, 1)


def curved(count=40, length=20, seed=0):
    """x1 -> 0.9 x1, x2 -> 0.5 x2 + 0.4 x1^2: the eigenvalues are 0.9, 0.81 and 0.5."""
    states = [np.random.default_rng(seed).uniform(-1, 1, (count, 2))]
    for _ in range(length - 1):
        a, b = states[-1].T
        states.append(np.stack([0.9 * a, 0.5 * b + 0.4 * a**2], 1))
    return np.stack(states, 1)


def waves(length=200, points=16):
    """Two travelling waves on a periodic line."""
    t, x = np.arange(length)[:, None], 2 * np.pi * np.arange(points) / points
    return np.sin(x - 0.3 * t) + 0.5 * np.cos(2 * x + 0.7 * t)


def quick_fit(data, **options):
    small = {"encoder": lran.MLPEncoder([8]), "decoder": lran.MLPDecoder([8]), "max_steps": 10}
    return lran.fit(data, **{**small, "batch_size": 16, "verbose": False, **options})


def shorten_search(monkeypatch, plans=1):
    """Each preset tries only its first plans, or those grown from them. The baselines are small."""
    from lran_lightning.analysis import uncertainty
    from lran_lightning.classical import balanced, subspace
    from lran_lightning.model import reencoding
    from lran_lightning.search.halving import SuccessiveHalving

    new, small = SuccessiveHalving._new, balanced.KDMD(pairs=200, landmarks=20)

    def first(halving, proposed, parent, known):
        wanted = parent is None or parent.plan.is_scaffold
        return new(halving, proposed, parent, known)[:plans] if wanted else []

    monkeypatch.setattr(SuccessiveHalving, "_new", first)
    monkeypatch.setattr(balanced, "KDMD", lambda **_: small)
    monkeypatch.setattr(subspace, "ORDERS", (1, 2, 3, 4))
    monkeypatch.setattr(reencoding, "INTERVALS", (4,))
    monkeypatch.setattr(uncertainty, "SPAN", 12)


def cli(*arguments):
    main([str(argument) for argument in arguments])


def refusal(capsys, *arguments):
    """The message of a command that must fail cleanly."""
    with pytest.raises(SystemExit) as stop:
        cli(*arguments)
    message = capsys.readouterr().err
    assert stop.value.code and "Traceback" not in message
    return message


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def same_eigenvalues(found, expected, tolerance):
    found, expected = np.sort_complex(np.round(found, 9)), np.sort_complex(np.round(expected, 9))
    np.testing.assert_allclose(found, expected, atol=tolerance)


SMALL = (
    *("--model.encoder.widths", "[8]", "--model.decoder.widths", "[8]"),
    *("--trainer.max_steps", "6", "--trainer.val_check_interval", "3"),
)
DUFFING = ("train", "--config", "duffing", "--data.count", "40", *SMALL, "--trainer.callbacks=[]")
