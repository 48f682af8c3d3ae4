import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import Convention, InputError

CONVENTIONS = st.builds(
    Convention,
    sides=st.sampled_from([1, 2]),
    of=st.sampled_from(["B", "qubit_frequency"]),
    unit=st.sampled_from(["rad/s", "Hz"]),
)


@given(CONVENTIONS)
def test_every_convention_integrates_to_the_variance_of_what_fluctuates(convention):
    """⟨B(τ)B(0)⟩ = v·exp(−τ²/2) has Re S̃⁽⁺⁾ = v·√(2π)·exp(−ω²/2)."""
    omega = np.linspace(-10 if convention.sides == 2 else 0, 10, 2001)
    density = convention.density(7.0 * np.sqrt(2 * np.pi) * np.exp(-(omega**2) / 2))
    in_hz = convention.unit == "Hz"
    variance = np.trapezoid(density, convention.frequency(omega)) / (1 if in_hz else 2 * np.pi)
    amplitude = (2 if convention.of == "qubit_frequency" else 1) / (2 * np.pi if in_hz else 1)
    assert variance == pytest.approx(7.0 * amplitude**2)


@given(CONVENTIONS)
def test_a_published_density_converts_back(convention):
    assert Convention().density(convention.density(3e4), source=convention) == pytest.approx(3e4)


def test_the_label_names_the_convention():
    assert (
        Convention(sides=1, of="qubit_frequency", unit="Hz").label
        == "One-sided PSD of the qubit frequency (Hz²/Hz)"
    )


def test_an_unknown_unit_is_refused():
    with pytest.raises(InputError, match="unit must be one of rad/s, Hz"):
        Convention(unit="kHz")
