"""Closed-form Jacobians against autograd, and first states as unknowns against plain algebra."""

from functools import partial

import numpy as np
import pytest
import scipy.signal
import torch
from lightning.pytorch import Trainer
from support import curved, quick_fit, same_eigenvalues

import lran_lightning as lran
from lran_lightning.classical.pruning import pruned
from lran_lightning.data.windows import Batch
from lran_lightning.model.core import Core
from lran_lightning.search.trial import SILENT, quiet_lightning
from lran_lightning.training import first_states, sensitivity
from lran_lightning.training.datamodule import ArrayDataModule

OPERATORS = {
    "dense": partial(lran.DenseOperator, fixed_discrete=[0.5]),
    "network": partial(lran.NonlinearOperator, width=3, feedthrough=True),
    "polynomial": partial(lran.NonlinearOperator, 3, affine=True, fixed_discrete=[1.0]),
    "linear modes": partial(lran.ModalOperator, 0, feedthrough=True, dead_time=[1, 0]),
    "modes and network": partial(lran.ModalOperator, 2, width=3, fixed_discrete=[1.0]),
    "modes and cubic": partial(lran.ModalOperator, 2, 3, affine=True, feedthrough=True),
}
LATENT = {"linear": 2, "curved": 5, "wide": 5, "wider": 3}
DECODERS = {  # With their channels. From four on, a polynomial's sums take another way.
    "linear": (partial(lran.LinearDecoder, bias=True), 1),
    "curved": (partial(lran.SnapshotDecoder, 2, 3), 2),
    "wide": (partial(lran.SnapshotDecoder, 2), 4),
    "wider": (lran.SnapshotDecoder, 4),
}


def problem(operator, decoder="curved", latent=5):
    torch.manual_seed(0)
    make, features = DECODERS[decoder]
    sizes = lran.Sizes(latent, features, delays=2, inputs=2)
    core = Core(lran.ProjectedEncoder(1), OPERATORS[operator](), make(), sizes).build()
    core.double().settle()
    for weight in core.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    batch = Batch(torch.randn(6, 3, sizes.encoder_inputs).double())
    batch.inputs, batch.final = torch.randn(6, 3, 2).double().split(5)
    return core, batch, torch.rand(6, 3).double()


def jacobian(core, batch, weights, starts, unknowns):
    """[J, r] by autograd, as `(time, window, output, column)`."""
    forecast = core.decode(core.follow(starts, batch))
    errors = (forecast - core.target(batch.x, forecast.shape[2])) * weights.sqrt()[..., None]
    eye = torch.eye(errors.numel()).double()
    rows = torch.autograd.grad(errors.flatten(), unknowns, eye, is_grads_batched=True)
    table = torch.column_stack([*(part.flatten(1) for part in rows), errors.detach().flatten()])
    return table.unflatten(0, errors.shape)


@pytest.mark.parametrize("decoder", DECODERS)
@pytest.mark.parametrize("operator", OPERATORS)
def test_closed_forms_give_the_normal_equations_of_autograd(operator, decoder, monkeypatch):
    monkeypatch.setattr(sensitivity, "PIECE_VALUES", 0)
    monkeypatch.setattr(sensitivity, "FEWEST_ROWS", 7)
    monkeypatch.setattr(sensitivity, "jacrev", None)  # So no autograd can stand in.
    core, batch, weights = problem(operator, decoder, latent=LATENT[decoder])
    run = sensitivity.FreeRun(core, core.own_weights(), free_starts=True)
    path, errors = run.errors(batch)
    sums = run.normal_equations(batch, path, errors, weights)
    found = first_states.Elimination.of(sums, prior := torch.eye(path.shape[2]).double())

    starts = path[0].clone().requires_grad_()
    table = jacobian(core, batch, weights, starts, [starts, *run.weights]).flatten(0, 2)
    whole, states = table[:, :-1].T @ table, starts.numel()
    own = whole[:states, :states] + torch.block_diag(*[prior] * 3)
    solved = torch.linalg.solve(own, whole[:states, states:])
    expected = whole[states:, states:] - whole[states:, :states] @ solved
    rounding = 1e-6 * float(whole.abs().max())  # With inputs, the Jacobian is in single precision.
    torch.testing.assert_close(found.system, expected, atol=rounding, rtol=0)
    torch.testing.assert_close(found.solved.flatten(0, 1), solved, atol=rounding, rtol=1e-4)


@pytest.mark.parametrize("operator", OPERATORS)
def test_a_step_its_jacobians_and_its_fast_run_agree(operator):
    core, batch, _ = problem(operator)
    z, u = core.encode(batch.x[0]).detach(), batch.inputs[0]
    by_z, by_u = torch.autograd.functional.jacobian(core.operator.step, (z, u))
    expected = torch.cat([by_z, by_u], 3).sum(2)
    torch.testing.assert_close(core.operator.jacobians(z, u), expected)
    path = [z]
    for u in batch.inputs:
        path.append(core.operator.step(path[-1], u))
    with torch.no_grad():
        torch.testing.assert_close(core.operator(z, 5, batch.inputs), torch.stack(path))


def test_a_subclass_with_its_own_step_is_left_to_autograd():
    class Damped(lran.ModalOperator):
        def step(self, z, u):
            return 0.5 * super().step(z, u)

    operator = Damped(0)
    operator.build(lran.Sizes(2, 1))
    operator.set_dynamics(np.diag([0.8, 0.4]))
    found = operator.jacobians(torch.ones(1, 2), None)[0]
    torch.testing.assert_close(found, torch.diag(torch.tensor([0.4, 0.2])))


def test_the_best_change_of_a_state_is_the_least_squares_one():
    core, batch, weights = problem("modes and network")
    run, prior = sensitivity.FreeRun(core, ()), 0.1 * torch.eye(5).double()
    path, errors = run.errors(batch)
    jacobians, rows = run.by_states(batch, path), torch.tensor([2])
    (found,) = first_states.best_changes(*jacobians, errors, weights, prior, rows)
    rest, starts = batch.mapped(lambda t: t[2:] if len(t) > 1 else t), path[2].requires_grad_()
    table = jacobian(core, rest, weights[2:], starts, [starts]).flatten(0, 2)
    J, r = table[:, :-1], table[:, -1]
    expected = -torch.linalg.solve(J.T @ J + torch.block_diag(*[prior] * 3), J.T @ r)
    torch.testing.assert_close(found.flatten(), expected)


def test_modal_blocks_stay_on_or_inside_the_unit_circle():
    operator = lran.ModalOperator(0)
    operator.build(lran.Sizes(5, 1))
    matrix = np.zeros((5, 5))
    matrix[:2, :2], matrix[2:4, 2:4], matrix[4, 4] = [[0, 2], [-2, 0]], [[0.9, 5], [0, 0.3]], -3
    operator.set_dynamics(matrix)
    found = np.linalg.eigvals(operator.matrix().detach())
    same_eigenvalues(found, [1j, -1j, 0.9, 0.3, -1], 1e-6)


def test_a_modal_model_finds_the_poles_under_sensor_noise():
    rng, poles = np.random.default_rng(0), [0.9 * np.exp(0.5j), 0.9 * np.exp(-0.5j), 0.7]
    u = rng.standard_normal((1500, 1))
    y = scipy.signal.lfilter([0.3, 1, 0.5], np.poly(poles), u, axis=0)
    noisy = y + 0.1 * y.std() * rng.standard_normal(y.shape)
    module = lran.LRANModule(
        3,
        lran.ProjectedEncoder(0),
        lran.SnapshotDecoder(),
        lran.ModalOperator(0, feedthrough=True),
        loss=lran.FreeRunLoss(fade=0),
        optimizer=partial(lran.GaussNewton, free_starts=True),
        schedule=lran.CosineSchedule(warmup=0, hold=0.9),
        windows=lran.GrowingWindows(100, 100, tiled=True),
    )
    data = ArrayDataModule(data=lran.Trajectory(noisy, inputs=u), delays=10, horizon=4)
    with quiet_lightning():
        Trainer(**SILENT, max_steps=6, enable_checkpointing=False).fit(module, data)
    model = module.to_model()
    same_eigenvalues(model.spectrum().discrete, poles, 0.02)
    assert (model.predict(noisy[:10], 1490, inputs=u) - y[10:]).std() < 0.02 * y.std()
    assert model.method == "modal" and "z3' =" in model.equations()


def test_gauss_newton_refuses_a_loss_term_that_it_would_drop():
    small = {"encoder": lran.MLPEncoder([]), "decoder": lran.LinearDecoder(), "latent_dim": 2}
    with pytest.raises(lran.LRANError, match="beta=0"):
        quick_fit(curved(), **small, optimizer=lran.GaussNewton, loss=lran.LRANLoss())
    with pytest.raises(lran.LRANError, match="needs a ProjectedEncoder"):
        quick_fit(curved(), **small, optimizer=partial(lran.GaussNewton, free_starts=True))


def test_mixed_precision_leaves_gauss_newton_as_it_is():
    options = {"dynamics": "nonlinear", "latent_dim": 2, "operator": lran.NonlinearOperator(2)}
    options |= {"delays": 1, "max_steps": 6, "verbose": False}
    single, mixed = (
        lran.fit(curved(), precision=precision, **options).predict(curved()[0, :1], 5)
        for precision in ("32-true", "bf16-mixed")
    )
    np.testing.assert_allclose(mixed, single, atol=1e-5)


def test_pruning_drops_a_mode_that_adds_nothing_and_keeps_the_forecast():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((600, 1))
    y = 2 + scipy.signal.lfilter([0.5, 1], [1, -1.2, 0.8], u, axis=0)
    y += 0.01 * rng.standard_normal(y.shape)
    data = ArrayDataModule(data=lran.Trajectory(y, inputs=u), delays=8, horizon=4)
    encoder, operator = lran.ProjectedEncoder(), lran.ModalOperator(0, feedthrough=True)
    parts = {"optimizer": partial(lran.GaussNewton, free_starts=True), "loss": lran.FreeRunLoss(0)}
    parts["schedule"] = lran.CosineSchedule(warmup=0)
    parts["windows"] = lran.GrowingWindows(50, 50, tiled=True)
    module = lran.LRANModule(4, encoder, lran.SnapshotDecoder(), operator, **parts)
    with quiet_lightning():
        Trainer(**SILENT, max_steps=4, enable_checkpointing=False).fit(module, data)
    smaller = pruned(module.to_model(), encoder, module.data)
    same_eigenvalues(smaller.spectrum().discrete, np.roots([1, -1.2, 0.8]), 0.005)
    assert (smaller.predict(y[:8], 592, inputs=u) - y[8:]).std() < 0.012
    with pytest.raises(lran.LRANError, match="every mode"):
        pruned(smaller, encoder, module.data)
