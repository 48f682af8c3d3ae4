import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab.theory.kramers_kronig import conjugate_part, interpolant

OMEGA = np.arange(0, 60, 0.25)
AT = np.array([0.0, 0.3, 1.0, 4.0])


def classical(omega):
    """The causal transform of exp(−2τ)."""
    return 1 / (2 + 1j * omega)


def commutator(omega):
    return classical(omega - 3) - classical(omega + 3)


@pytest.mark.parametrize(
    ("spectrum", "parity", "source"),
    [(classical, 1, "re"), (classical, -1, "im"), (commutator, -1, "re"), (commutator, 1, "im")],
)
def test_closed_forms(spectrum, parity, source):
    known, other = (np.real, np.imag) if source == "re" else (np.imag, np.real)
    found, _ = conjugate_part(OMEGA, known(spectrum(OMEGA)), AT, parity=parity, source=source)
    np.testing.assert_allclose(found, other(spectrum(AT)), atol=1e-3)


@given(st.integers(0, 10**6))
def test_jacobian_predicts_a_small_change(seed):
    generator, omega = np.random.default_rng(seed), np.arange(8.0)
    values, change = generator.uniform(0.5, 2, 8) / (1 + omega), 1e-7 * generator.normal(size=8)
    before, jacobian = conjugate_part(omega, values, omega)
    after, _ = conjugate_part(omega, values + change, omega)
    np.testing.assert_allclose(after - before, jacobian @ change, atol=1e-9)


def test_interpolant_does_not_ring_and_ends_in_an_exponential():
    omega, values = np.array([0, 1, 2, 2.5, 3, 4]), np.array([1, 1, 1, 9, 1, 0.5])
    assert interpolant(omega, values, np.linspace(0, 3, 100))[0].min() >= 1 - 1e-12
    assert interpolant(omega, values, np.array([5.0, 6.0]))[0] == pytest.approx([0.25, 0.125])


@pytest.mark.parametrize("end", [(1, 1), (1, 2), (1, -1), (0, 0)])
def test_flat_or_noisy_end_stays_finite(end):
    assert all(
        np.isfinite(each).all() for each in conjugate_part(np.arange(4.0), np.array([3.0, 2, *end]), AT)
    )
