"""The one-node step against autograd on the plain modules."""

import copy
import pickle

import pytest
import torch
from support import curved

import lran_lightning as lran
from lran_lightning.training.datamodule import ArrayDataModule
from lran_lightning.training.loaders import TrainingBatches

OPERATORS = {
    "dense": lran.DenseOperator(),
    "fixed": lran.DenseOperator([0.7]),
    "all fixed": lran.DenseOperator([0.7, "0.5+0.5j"]),
    "stable": lran.StableOperator(),
    "continuous": lran.DenseOperator(continuous=True),
}


def built(start="dmd", activation="silu", count=40, horizon=5, latent=3, **options):
    torch.manual_seed(0)
    networks = lran.MLPEncoder([7, 20], activation), lran.MLPDecoder([20, 7], activation)
    options = {"loss": lran.LRANLoss(delta=0.9, beta=0.4), **options}
    module = lran.LRANModule(latent, *networks, start=start, **options)
    module.build(ArrayDataModule(data=curved(count), horizon=horizon, delays=2), torch.float64)
    for parameter in module.core.parameters():
        parameter.data.add_(0.1 * torch.randn_like(parameter))
    return module, TrainingBatches(module.data, None, 16, 0, [], torch.float64).batches(0)[1]


def assert_plain(module, batch, fused=True):
    found = module._terms(module.core, batch)
    assert ("_Step" in found["loss"].grad_fn.name()) == fused
    expected = module.loss(module.core.eval(), batch)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)
    parameters = list(module.core.parameters())
    grads = [torch.autograd.grad(0.3 * terms["loss"], parameters) for terms in (found, expected)]
    torch.testing.assert_close(*grads, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("start, activation", [("dmd", "silu"), ("paper", "elu")])
def test_the_fused_step_is_the_plain_one(operator, start, activation):
    assert_plain(*built(start, activation, operator=OPERATORS[operator]))


@pytest.mark.parametrize("horizon, latent", [(2, 1), (11, 17)])
def test_other_sizes(horizon, latent):
    assert_plain(*built(horizon=horizon, latent=latent))


def test_overlapping_windows_are_encoded_once():
    module, batch = built(count=7)
    numbers = batch.origin[1].ravel()
    assert len(set(numbers)) == len(batch.x.flatten(0, 1).unique(dim=0)) < len(numbers)
    assert_plain(module, batch)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_batch_that_a_hook_changed_is_encoded_whole(in_place):
    module, batch = built(count=7)
    noise = 0.1 * torch.randn_like(batch.x)
    batch.x = batch.x.add_(noise) if in_place else batch.x + noise
    assert_plain(module, batch)


class Doubled(lran.LRANLoss):
    def forward(self, core, batch):
        return {"loss": 2 * super().forward(core, batch)["state"] + core.encode(batch.x).sum()}


@pytest.mark.parametrize(
    "options",
    [{"activation": "tanh"}, {"loss": Doubled()}, {"loss": lran.LRANLoss(weight_penalty=0.1)}],
)
def test_other_models_take_their_own_path(options):
    assert_plain(*built(**options), fused=False)


def test_a_built_module_can_be_copied():
    module, batch = built()
    for twin in copy.deepcopy(module), pickle.loads(pickle.dumps(module)):
        twin.loss.beta = 2.0
        assert_plain(twin, batch)
