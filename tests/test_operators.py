import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import NON_NORMAL, curved, linear, quick_fit, same_eigenvalues

import lran_lightning as lran
from lran_lightning.operators.eigenvalues import ring
from lran_lightning.operators.recurrence import Transition, flow, propagate

seeds = st.integers(0, 10**6)


def built(operator, latent, inputs=0):
    operator.build(lran.Sizes(latent, 2, inputs=inputs, dt=0.5))
    return operator.double()


@given(seeds, st.integers(1, 20), st.sampled_from(["free", "forced", "bilinear"]))
def test_doubling_equals_the_plain_recurrence(seed, steps, kind):
    rng = np.random.default_rng(seed)
    K, B, drift, N, z, u = (
        torch.from_numpy(0.4 * rng.standard_normal(shape))
        for shape in ((3, 3), (2, 3), 3, (2, 3, 3), (4, 3), (steps, 4, 2))
    )
    parts = {"free": (K,), "forced": (K, B, drift), "bilinear": (K, B, drift, N)}[kind]
    expected = [z]
    for now in u:
        z = expected[-1]
        forcing = (now @ B + drift) * (kind != "free")
        coupling = torch.einsum("bi,bj,ijk->bk", now, z, N) * (kind == "bilinear")
        expected.append(z @ K + forcing + coupling)
    found = propagate(Transition(*parts), expected[0], steps, None if kind == "free" else u)
    torch.testing.assert_close(found, torch.stack(expected))


@given(seeds, st.booleans())
def test_flow_equals_the_matrix_exponential(seed, exact):
    rng = np.random.default_rng(seed)
    generator, z, times = (
        rng.standard_normal((3, 3)),
        rng.standard_normal((2, 3)),
        rng.uniform(0, 4, (5, 2)),
    )
    expected = [[z[b] @ scipy.linalg.expm(generator * t[b]) for b in range(2)] for t in times]
    found = flow(*map(torch.from_numpy, (generator, z, times)), exact)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_continuous_inputs_are_held_between_samples():
    operator = built(lran.DenseOperator(continuous=True), 1, inputs=1)
    operator.set_dynamics(np.array([[-0.5]]), np.array([[2.0], [0.0]]))
    z, u = torch.zeros(1, 1).double(), torch.ones(2, 1, 1).double()
    for elapsed, times in (
        (None, [0, 1, 2]),
        (torch.tensor([[0], [0.5], [3]]).double(), [0, 0.5, 3]),
    ):
        found = operator(z, 2, u, elapsed).detach().flatten()
        np.testing.assert_allclose(found, 4 * (1 - np.exp(-0.5 * np.array(times))), atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 16])
def test_the_papers_start_is_evenly_spread_on_a_circle(size):
    values = np.linalg.eigvals(ring(size))
    np.testing.assert_allclose(abs(values), 0.8)
    np.testing.assert_allclose(np.diff(np.sort(np.angle(values))), 2 * np.pi / size)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("kind", [lran.DenseOperator, lran.StableOperator])
def test_fixed_eigenvalues_never_move(kind, continuous):
    operator = kind(
        fixed_discrete=[0.9], fixed_continuous=["-0.1+2i", -0.1 - 2j], continuous=continuous
    )

    def decaying(parameters):
        return torch.optim.AdamW(parameters, lr=0.02, weight_decay=1.0)

    model = quick_fit(curved(), dt=0.5, latent_dim=5, operator=operator, optimizer=decaying)
    for value in 0.9, np.exp(-0.05 + 1j), np.exp(-0.05 - 1j):
        assert np.abs(model.spectrum().discrete - value).min() < 1e-13


def test_too_many_fixed_eigenvalues_are_refused_with_the_numbers():
    with pytest.raises(lran.LRANError, match="3 fixed eigenvalues.*latent_dim is 2"):
        quick_fit(curved(), latent_dim=2, operator=lran.DenseOperator([1, 0.5 + 0.5j]))


@given(
    seeds,
    st.integers(1, 8),
    st.booleans(),
    st.sampled_from([0.7, 1.0]),
    st.sampled_from([0.01, 1, 30]),
)
def test_stable_operator_obeys_its_bound_for_any_parameters(seed, size, continuous, bound, scale):
    operator = built(lran.StableOperator(bound, [0.5], continuous=continuous), size + 1)
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in operator.parameters():
            parameter.normal_(0, scale, generator=generator)
        assert np.abs(np.linalg.eigvals(operator.transition().K)).max() <= bound * (1 + 1e-9)


@pytest.mark.parametrize("continuous", [False, True])
def test_stable_operator_can_be_non_normal(continuous):
    operator = built(lran.StableOperator(continuous=continuous), 3)
    operator.set_dynamics(scipy.linalg.logm(NON_NORMAL) if continuous else NON_NORMAL)
    np.testing.assert_allclose(operator.transition().K.detach(), NON_NORMAL, atol=1e-8)
    assert np.linalg.norm(NON_NORMAL, 2) > 1.5


def test_stable_operator_moves_only_the_unstable_eigenvalue():
    operator = built(lran.StableOperator(), 2)
    operator.set_dynamics(np.array([[1.2, 0.5], [0, 0.4]]))
    same_eigenvalues(np.linalg.eigvals(operator.matrix().detach()), [1, 0.4], 1e-3)


def test_a_stable_forecast_stays_finite_on_growing_data():
    data = linear(1.03 * np.array([[0.8, 0.6], [-0.6, 0.8]]))
    model = quick_fit(data, latent_dim=3, operator=lran.StableOperator(), max_steps=30)
    assert model.spectrum().radius <= 1 + 1e-12
    assert np.abs(model.predict(data[0, :1], 100_000)).max() < 1e3


def test_a_zero_eigenvalue_and_a_defective_matrix_are_explained():
    spectrum = lran.Spectrum.of(np.diag([0.5, 0.0]), dt=0.1)
    assert spectrum.continuous[1] == -np.inf and spectrum.frequencies[1] == 0
    assert "eigenvalue is zero" in str(spectrum)
    model = lran.DMD(2).fit(curved())
    model.core.operator.set_dynamics(np.array([[0.9, 1.0], [0.0, 0.9]]))
    assert "defective" in str(model.spectrum())
    for action in model.modes, lambda: model.subspace(0):
        with pytest.raises(lran.LRANError, match="defective"):
            action()


@given(seeds)
def test_spectrum_is_sorted_with_conjugates_together(seed):
    spectrum = lran.Spectrum.of(np.random.default_rng(seed).standard_normal((7, 7)))
    values = spectrum.discrete
    assert (np.diff(abs(values)) < 1e-9).all()
    for index in np.flatnonzero(values.imag > 0):
        assert values[index + 1] == values[index].conjugate()
