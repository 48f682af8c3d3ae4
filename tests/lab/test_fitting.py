"""Line shapes and the background against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import SpectralLine, peak_factor

BINS = FrequencyBins.covering(0.1, 10.0)
SHAPES = st.sampled_from(["gaussian", "lorentzian"])


def bin_means(shape, line):
    return SpectralLine(shape).on_bins(line, BINS)[1]


def causal_values(shape, line, omega):
    return SpectralLine(shape).causal(line, omega)[1]


@given(st.floats(0.5, 6.0))
def test_a_lorentzian_background_disperses_as_one_over_one_plus_i_omega(cutoff):
    spline = Spline.covering(BINS)
    omega = np.linspace(0, 8, 33)
    found = Background(spline).causal(-np.log1p((spline.omega / cutoff) ** 2), omega)[0]
    assert found == pytest.approx(1 / (1 + 1j * omega / cutoff), abs=1e-3)


@pytest.mark.parametrize("shape", ["gaussian", "lorentzian"])
def test_a_line_obeys_kramers_kronig(shape):
    line = np.array([3.0, np.log(0.4), np.log(2.0)])

    def value(omega):
        return causal_values(shape, line, np.array([omega]))[0, 2]

    assert value(3.0).real == pytest.approx(peak_factor(shape) * 2.0 / 0.4, rel=2e-3)
    assert value(3.2).real == pytest.approx(value(3.0).real / 2, rel=2e-3)
    for omega in (1.0, 2.9, 3.5):
        principal = quad(lambda nu: value(nu).real, -40, 40, weight="cauchy", wvar=omega, limit=400)[0]
        assert value(omega).imag == pytest.approx(principal / np.pi, abs=1e-3)


@given(SHAPES, st.floats(0.0, 8.0), st.floats(-2.0, 0.5))
def test_cells_hold_a_lines_weight_and_its_derivatives(shape, center, log_width):
    line = np.array([center, log_width, np.log(3.0)])
    jacobian = bin_means(shape, line)
    causal = causal_values(shape, line, BINS.centres)
    assert jacobian[:, 2] @ BINS.widths == pytest.approx(3.0, rel=2e-3)
    for index, step in enumerate(1e-6 * np.eye(3)):
        above, below = (bin_means(shape, line + sign * step)[:, 2] for sign in (1, -1))
        assert jacobian[:, index] == pytest.approx((above - below) / 2e-6, abs=1e-4)
        above, below = (causal_values(shape, line + sign * step, BINS.centres)[:, 2] for sign in (1, -1))
        assert causal[:, index] == pytest.approx((above - below) / 2e-6, abs=1e-4)
