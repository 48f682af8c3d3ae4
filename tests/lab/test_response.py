"""The forward model against the reference data, and against dynamics integrated directly."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.forward.bloch_maps import Response, by_spectrum
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.sequences import paper_sequences
from ccqns_lab.spectra.cells import Cells

OMEGA_H = 2 * np.pi / 960e-9
CELLS = Cells.covering(OMEGA_H / 20, 12 * OMEGA_H)
NO_STATICS = np.zeros(3)
SKEW = PulseSequence(
    "skew",
    400e-9,
    3,
    (Pulse(20e-9, 2.0, 60e-9, 0.4), Pulse(50e-9, -1.1, 90e-9, 2.0), Pulse(250e-9, 3.0, 30e-9)),
)


def reference_spectrum(omega):
    line = 111384.62 * 0.5 ** (2 * (omega - 3.5 * OMEGA_H) / (0.18 * OMEGA_H)) ** 2
    return 1e5 / (1 + (omega / (2 * OMEGA_H)) ** 2) + line


def maps_of(response, spectrum, statics=NO_STATICS):
    return response.evolve(response.generators(spectrum, statics), np.eye(4))[0]


def bloch_equations(sequence, detuning, rate=0.0, scale=1.0):
    """The affine map from dr/dt = (Ω_x, Ω_y, δ) × r, relaxing towards +z."""

    def slope(time, flat):
        drive = scale * sequence.drive(time % sequence.cycle)
        generator = np.zeros((4, 4))
        generator[:3, :3] = np.cross([drive.real, drive.imag, detuning], np.eye(3)).T - rate * np.diag(
            [0.5, 0.5, 1]
        )
        generator[2, 3] = rate
        return (generator @ flat.reshape(4, 4)).ravel()

    solved = solve_ivp(slope, (0, sequence.cycle), np.eye(4).ravel(), max_step=4e-9, rtol=1e-8, atol=1e-10)
    return np.linalg.matrix_power(solved.y[:, -1].reshape(4, 4), sequence.repetitions)[:3]


def test_second_order_matches_the_reference(data_dir):
    response = Response.at(paper_sequences(refine=True), NO_STATICS, CELLS)
    generators = response.generators(reference_spectrum(CELLS.centres), NO_STATICS)
    rows = list(csv.DictReader((data_dir / "gaussian_line/second_order.csv").read_text().splitlines()))
    assert generators[:, 0, 0] == pytest.approx([float(row["i_x1"]) for row in rows], rel=1e-3)
    assert generators[:, 0, 2] == pytest.approx([float(row["i_xy"]) for row in rows], rel=1e-3)


def test_fourth_order_brings_the_maps_to_the_exact_dynamics(data_dir):
    sequences, spectrum = paper_sequences(), reference_spectrum(CELLS.centres)
    exact = read_measurements(data_dir / "gaussian_line/expectations.csv")
    measured = np.stack([exact.grid(each.name).mean for each in sequences])
    response = Response.at(sequences, NO_STATICS, CELLS)

    def worst():
        return np.abs(PREPARED_VECTORS @ maps_of(response, spectrum)[..., :3].swapaxes(1, 2) - measured).max()

    assert worst() > 2e-3
    response.update_fourth_order(spectrum)
    assert worst() < 1.5e-3  # The file's own standard errors reach 6e-4.


def test_white_noise_dephases_free_evolution_as_exp_minus_2ts():
    response = Response.at([PulseSequence("ramsey", 5e-6)], NO_STATICS, CELLS)
    left = np.exp(-2 * 5e-6 * 8e4)
    assert maps_of(response, np.full(len(CELLS.widths), 8e4))[0, :, :3] == pytest.approx(
        np.diag([left, left, 1])
    )


def test_statics_match_the_bloch_equations():
    statics = np.array([2e6, 3e4, 0.02])
    response = Response.at([SKEW], statics, CELLS)
    expected = bloch_equations(SKEW, statics[0], statics[1], 1 + statics[2])
    assert maps_of(response, 0 * CELLS.centres, statics)[0] == pytest.approx(expected, abs=3e-4)


def test_small_statics_need_no_new_frame():
    statics = np.array([2e4, 0.0, 1e-3])
    expected = bloch_equations(SKEW, statics[0], scale=1 + statics[2])
    found = maps_of(Response.at([SKEW], NO_STATICS, CELLS), 0 * CELLS.centres, statics)[0]
    assert np.abs(expected - bloch_equations(SKEW, 0.0)).max() > 3e-3
    assert found == pytest.approx(expected, abs=1e-4)


@given(st.floats(1e3, 1e6), st.floats(0.2, 8.0))
def test_derivatives_match_finite_differences(level, cutoff):
    response = Response.at([SKEW], NO_STATICS, CELLS)
    spectrum = level / (1 + (CELLS.centres / (cutoff * OMEGA_H)) ** 2)
    slopes = response.evolve(response.generators(spectrum, NO_STATICS), np.eye(4))[1]
    found = by_spectrum(slopes, response.kernel @ spectrum[:, None])[0].reshape(4, 3).T
    expected = (maps_of(response, 1.001 * spectrum) - maps_of(response, 0.999 * spectrum))[0] / 0.002
    assert found == pytest.approx(expected, abs=1e-5)
