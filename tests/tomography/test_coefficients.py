import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from ccqns_lab.control.requests import required_settings
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import ALL_SETTINGS, REFERENCE, Count, Measurements, Setting
from ccqns_lab.estimators.bloch import calibrate
from ccqns_lab.estimators.coefficients import coefficients, stack
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.sequences import paper_sequences, read_sequences

FREE = PulseSequence("free", 1e-6)
TURNED = PulseSequence("turned", 1e-6, 3, (Pulse(1e-7, 0.7, 5e-8), Pulse(3e-7, 1.1, 5e-8, 0.9)), 0.4)


def generator_of(x1=0.0, z1=0.0, turn=0.0):
    """Decays along x and z, their sum along y, and a turn about y: I_{x,y} = I_{z,y} = turn."""
    generator = np.diag([x1, x1 + z1, z1, 0.0])
    generator[0, 2], generator[2, 0] = turn, -turn
    return generator


def test_logarithm_by_axis_matches_the_reference_coefficients(data_dir):
    folder = data_dir / "quantum_bath"
    measured = read_measurements(folder / "expectations.csv")
    with open(folder / "coefficients.csv") as file:
        expected = np.array([row[2:] for row in list(csv.reader(file))[1:]], dtype=float).reshape(-1, 3, 4)
    found = [
        coefficients(each, measured, logarithm="axis").values
        for each in read_sequences(folder / "sequences.csv")
    ]
    np.testing.assert_allclose(found, expected, atol=3e-6)


def test_whole_map_is_closer_to_second_order_than_one_axis(data_dir):
    folder = data_dir / "gaussian_line"
    measured = read_measurements(folder / "expectations.csv")
    exact = np.loadtxt(folder / "second_order.csv", delimiter=",", skiprows=1, usecols=(1, 2))[:8]
    misses = {
        kind: np.abs(
            [coefficients(each, measured, logarithm=kind).values[0, ::2] for each in paper_sequences()]
            - exact
        )
        for kind in ("map", "axis")
    }
    assert misses["map"].max() < 0.005
    assert misses["axis"].max() > 0.05


@given(st.integers(0, 10**6))
def test_any_generator_comes_back_through_any_frame(measure, seed):
    generator = np.zeros((4, 4))
    generator[:3] = 0.12 * np.random.default_rng(seed).uniform(-1, 1, (3, 4)) - 0.5 * np.eye(3, 4)
    found = coefficients(TURNED, measure(TURNED, expm(generator))).values
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z) = generator[:3]
    np.testing.assert_allclose(found, [[xx, x, xz, -xy], [yy, -yz, y, yx], [zz, zy, -zx, z]], atol=1e-7)


@pytest.mark.parametrize(
    ("prepare", "axes", "logarithm"),
    [(("x+", "z+"), "xz", "map"), (("x-", "x+", "z-"), "xz", "map"), (("x+", "z+"), "x", "axis")],
)
def test_few_settings_suffice(measure, prepare, axes, logarithm):
    settings = [Setting(each, axis) for each in prepare for axis in axes]
    found = coefficients(FREE, measure(FREE, expm(generator_of(-0.3, -0.3, 0.4)), settings=settings))
    assert found.logarithm == logarithm
    assert found.has("x1", "xy")
    np.testing.assert_allclose(found.values[0, ::2], [-0.3, 0.4], atol=1e-6)
    assert not found.has("y1")
    assert found.stderr[1, 0] > 1


def test_one_setting_fixes_nothing(measure):
    found = coefficients(FREE, measure(FREE, np.eye(4), settings=[Setting("x+", "x")]))
    assert not found.known.any()


def test_unmeasured_sequence_is_refused():
    with pytest.raises(InputError, match="'free' must have been measured"):
        coefficients(FREE, Measurements([]))


@pytest.mark.parametrize("logarithm", ["map", "axis"])
def test_covariance_holds_across_channels_and_sequences(measure, logarithm):
    generator, affine = np.random.default_rng(0), expm(generator_of(-0.5, -0.2, 0.4))
    readout = {"generator": generator, "offset": 0.04, "contrast": 0.9}
    draws = []
    for _ in range(300):
        measured = measure(PulseSequence(REFERENCE, 1.0), np.eye(4), shots=300, **readout)
        measured += measure(FREE, affine, shots=4000, **readout) + measure(
            TURNED, affine, shots=4000, **readout
        )
        found = [coefficients(each, measured, logarithm=logarithm) for each in (FREE, TURNED)]
        values, covariance = stack(found, ["x1", "xy", "z1", "yy"])
        draws.append(values)
    scale = np.sqrt(np.diag(covariance))
    # 300 draws fix a correlation to 0.06 and a variance to 8%.
    np.testing.assert_allclose(
        np.cov(draws, rowvar=False) / np.outer(scale, scale), covariance / np.outer(scale, scale), atol=0.28
    )
    assert covariance[0, 1] / scale[0] / scale[1] > 0.15


@given(st.integers(0, 10**6), st.sampled_from(["map", "axis"]), st.sampled_from([1, 30, 10_000]))
def test_decayed_sequence_has_wide_errors_and_a_warning(measure, seed, logarithm, shots):
    measured = measure(
        FREE, expm(generator_of(-9, -9, 1)), shots=shots, generator=np.random.default_rng(seed)
    )
    found = coefficients(FREE, measured, logarithm=logarithm)
    assert np.isfinite(found.values).all()
    assert np.isfinite(found.covariance).all()
    assert found.stderr[0, 0] > 1
    assert "decayed" in found.warnings[0]


def test_faded_y_leaves_x_and_z_usable(measure):
    measured = measure(
        FREE, expm(generator_of(-2.2, -2.2, 0.3)), shots=10_000, generator=np.random.default_rng(0)
    )
    found = coefficients(FREE, measured)
    assert found.stderr[1, 0] > 1
    assert found.stderr[0, 0] < 0.3
    assert found.values[0, 0] == pytest.approx(-2.2, abs=3 * found.stderr[0, 0])


@pytest.mark.parametrize("turn", [4.0, -5.0, 10.5])
def test_expected_rotation_picks_the_branch(measure, turn):
    measured = measure(FREE, expm(generator_of(-0.6, -0.2, turn)))
    found = coefficients(FREE, measured, expected_rotation=(0, turn + 1, 0))
    np.testing.assert_allclose(found.values[0, ::2], [-0.6, turn], atol=1e-6)
    assert not found.warnings


@pytest.mark.parametrize("turn", [2.9, np.pi])
def test_turn_near_pi_warns(measure, turn):
    assert coefficients(FREE, measure(FREE, expm(generator_of(-0.6, -0.2, turn)))).warnings


def test_reference_rows_undo_readout_error(data_dir):
    skewed = read_measurements(data_dir / "gaussian_line" / "counts_with_readout_error.csv")
    exact = read_measurements(data_dir / "gaussian_line" / "expectations.csv")
    calibration = calibrate(skewed)
    # P(1|0) = 0.02 and P(0|1) = 0.06.
    assert (calibration.offset, calibration.contrast) == pytest.approx((0.04, 0.92), abs=0.002)
    for sequence in paper_sequences():
        found = coefficients(sequence, skewed)
        assert (np.abs(found.values - coefficients(sequence, exact).values) < 4.5 * found.stderr).all()


def test_inverted_readout_is_refused():
    rows = [Count(REFERENCE, "z+", "z", 1000, 980), Count(REFERENCE, "z-", "z", 1000, 30)]
    with pytest.raises(InputError, match="positive contrast"):
        calibrate(Measurements(rows))


def test_only_needed_settings_are_asked_for():
    sees_detuning, blind = paper_sequences()[:2]
    assert len(required_settings("psd", blind)) == len(required_settings("quantum", blind)) == 10
    for target, sequence in (("psd", sees_detuning), ("psd", TURNED), ("bispectrum", blind)):
        assert required_settings(target, sequence) == ALL_SETTINGS


def test_required_settings_lose_nothing_at_second_order(data_dir):
    full = read_measurements(data_dir / "quantum_bath" / "expectations.csv")
    sequence = paper_sequences()[3]
    wanted = required_settings("quantum", sequence)
    few = Measurements(row for row in full.rows if (row.prepare, row.measure) in wanted)
    values = [
        stack([coefficients(sequence, each)], ["x1", "xy", "z1", "zy", "y1", "yy"])[0] for each in (full, few)
    ]
    np.testing.assert_allclose(*values, atol=1e-4)
