"""Models with random weights, one for each operator option. They cost far less than a fit."""

import numpy as np
import torch
from torch import nn

import lran_lightning as lran
from lran_lightning.data.preprocessor import Layout, Preprocessor
from lran_lightning.model.core import Core
from lran_lightning.model.noise import Noise
from lran_lightning.networks.bases import GaussianBasis, MonomialBasis
from lran_lightning.operators.regression import RegressionOperator


class OwnOperator(lran.Operator):
    """A user's, with nothing but `build` and `step`."""

    def build(self, sizes):
        self.layer = nn.Linear(sizes.latent + sizes.inputs, sizes.latent)

    def step(self, z, u):
        return 0.6 * z + nn.functional.elu(self.layer(torch.cat([z, u], 1)))


def random_model(
    operator, inputs=2, latent=4, stochastic=False, every=None, dtype=torch.float32, **parts
):
    """It has two channels and three delays, and its data are scaled."""
    layout = Layout((2,), inputs=inputs, delays=3, dt=0.5)
    scaling = {"offset": [1.0, -2.0], "scale": [2.0, 0.5]}
    if inputs:
        scaling |= {"input_offset": [0.5] * inputs, "input_scale": 1.0 + np.arange(inputs)}
    tensors = {name: torch.tensor(values).double() for name, values in scaling.items()}
    preprocessor = Preprocessor(layout, tensors)
    parts = {"encoder": lran.MLPEncoder([4]), "decoder": lran.MLPDecoder([4])} | parts
    sizes, noise = lran.Sizes.of(preprocessor, latent), Noise() if stochastic else None
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        core = Core(operator=operator, sizes=sizes, noise=noise, **parts).build().to(dtype)
        for weight in core.parameters():
            weight += 0.15 * torch.randn_like(weight)
    model = lran.KoopmanModel("random", preprocessor, core)
    model.reencode_every, model.reencodes = every, every is not None
    return model


def _nonlinear(**options):
    return lran.NonlinearOperator(width=3, **options)


def _normal_form(stride, **options):
    operator = lran.NormalFormOperator(**options)
    operator.stride = stride
    return operator


def _regression(kind, functions):
    """On the last two values of two coordinates."""
    ones = torch.ones(2, dtype=torch.float64)
    basis = kind(ones.repeat(2) / 4, torch.eye(4, 2).double() + 0.2, -ones, ones, functions)
    return random_model(RegressionOperator(basis, 2), inputs=0)


OPTIONS = {
    "dense": lambda: random_model(lran.DenseOperator()),
    "no inputs": lambda: random_model(lran.DenseOperator(fixed_discrete=[1]), inputs=0),
    "bilinear": lambda: random_model(lran.DenseOperator(bilinear=True)),
    "continuous": lambda: random_model(lran.DenseOperator(continuous=True, fixed_continuous=[1j])),
    "stable": lambda: random_model(lran.StableOperator(0.9)),
    "re-encoding": lambda: random_model(lran.DenseOperator(), every=2),
    "network": lambda: random_model(_nonlinear(), inputs=0),
    "polynomial": lambda: random_model(lran.NonlinearOperator(degree=2)),
    "affine": lambda: random_model(_nonlinear(affine=True, fixed_discrete=[1])),
    "feed-through": lambda: random_model(_nonlinear(feedthrough=True)),
    "dead time": lambda: random_model(_nonlinear(dead_time=[2, 1])),
    "delayed feed-through": lambda: random_model(_nonlinear(feedthrough=True, dead_time=1)),
    "all at once": lambda: random_model(
        _nonlinear(feedthrough=True, dead_time=[0, 2]),
        every=2,
        dtype=torch.float64,
        decoder=lran.MLPDecoder([4], "elu"),
    ),
    "linear modes": lambda: random_model(lran.ModalOperator(0, feedthrough=True, dead_time=[0, 2])),
    "modes with a network": lambda: random_model(lran.ModalOperator(width=3, dead_time=1)),
    "modes with a polynomial": lambda: random_model(
        lran.ModalOperator(degree=3, affine=True, feedthrough=True, fixed_discrete=[1])
    ),
    "normal form": lambda: random_model(_normal_form(2.6, even=True), inputs=0, latent=3),
    "re-encoded normal form": lambda: random_model(_normal_form(2.6), inputs=0, every=4),
    "noisy normal form": lambda: random_model(_normal_form(1.7), inputs=0, stochastic=True),
    "resonant": lambda: random_model(_normal_form(0.7, resonances=[1, 2]), inputs=0),
    "monomials": lambda: _regression(MonomialBasis, [[], [0], [1], [0, 0], [0, 1], [1, 1]]),
    "gaussians": lambda: _regression(GaussianBasis, torch.eye(3, 2).double()),
    "own": lambda: random_model(OwnOperator()),
    "stochastic": lambda: random_model(lran.DenseOperator(), inputs=0, stochastic=True),
    "stochastic driven": lambda: random_model(_nonlinear(dead_time=[1, 0]), stochastic=True),
    "stochastic nonlinear": lambda: random_model(
        _nonlinear(feedthrough=True, dead_time=[0, 1]),
        latent=2,
        stochastic=True,
        decoder=lran.SnapshotDecoder(degree=2),
    ),
}
