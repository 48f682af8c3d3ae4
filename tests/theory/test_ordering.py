import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab.core.errors import InputError
from ccqns_lab.theory.ordering import ordered_from_correlation, ordered_from_spectrum

TRIADS = np.array([[0.0, 0.0], [1.0, 0.5], [-2.0, 3.0]])


@given(st.floats(0.5, 3), st.floats(-3, 3))
def test_a_damped_oscillation_gives_a_causal_lorentzian_by_both_routes(rate, centre):
    omega = np.linspace(-6, 6, 7)
    expected = 1 / (rate + 1j * (omega - centre))
    from_lags = ordered_from_correlation(
        lambda lag: np.exp((1j * centre - rate) * lag), omega, max_lag=25 / rate
    )
    from_spectrum = ordered_from_spectrum(
        lambda nu: 2 * rate / (rate**2 + (nu - centre) ** 2), omega, scale=5
    )
    assert from_lags == pytest.approx(expected, abs=1e-8)
    assert from_spectrum == pytest.approx(expected, abs=1e-6)


def test_squared_gaussian_noise_gives_its_bispectrum_by_both_routes():
    # β² − 1 with ⟨β(τ)β(0)⟩ = e^{−|τ|} has the third cumulant 8 e^{−2(τ1 + τ2)} in each of the six orders.
    def ordered(first, second):
        return 8 / ((2 + 1j * first) * (2 + 1j * (first + second)))

    def unordered(first, second):
        third = -first - second
        turns = [(first, second), (second, third), (third, first)]
        return sum(ordered(a, b) + ordered(b, a) for a, b in turns)

    expected = ordered(*TRIADS.T)
    from_lags = ordered_from_correlation(lambda a, b: 8 * np.exp(-2 * (a + b)), TRIADS, max_lag=10)
    assert from_lags == pytest.approx(expected, abs=1e-7)
    assert ordered_from_spectrum(unordered, TRIADS, scale=4) == pytest.approx(expected, abs=1e-4)


def test_a_trispectrum_takes_three_lags():
    value = ordered_from_correlation(
        lambda a, b, c: np.exp(-a - 2 * b - 3 * c), [[1, -2, 0.5]], max_lag=14, panels=8
    )
    assert value == pytest.approx([1 / ((1 + 1j) * (2 - 1j) * (3 - 0.5j))], abs=1e-5)


@pytest.mark.parametrize(("omega", "max_lag"), [([1.0], 0), ([np.nan], 1), (np.ones((1, 6)), 1)])
def test_impossible_transforms_are_refused(omega, max_lag):
    with pytest.raises(InputError, match="must"):
        ordered_from_correlation(lambda *lags: lags[0], omega, max_lag=max_lag)
