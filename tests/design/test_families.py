import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard

from ccqns_lab.control.families import FAMILIES, standard_sequence
from ccqns_lab.control.filters import cycle_filter, train_filter
from ccqns_lab.control.frame import control_functions, ideal_rotation
from ccqns_lab.control.spin_lock import limits_of, spin_lock_sequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.design.appraisal import leakage
from ccqns_lab.io.sequences import paper_sequences

CYCLE, MHZ = 100e-6, 2e6 * np.pi


@pytest.mark.parametrize("family", FAMILIES)
def test_families_keep_to_the_limits(assert_within, family):
    limits = DriveLimits(min_width=20e-9, max_rabi=20 * MHZ, max_pulses=40, grid=4e-9)
    assert_within(standard_sequence(family, cycle=10e-6, order=3, limits=limits), limits, periodic=False)


def test_ramsey_echo_and_cpmg_have_their_textbook_filters():
    omega = np.array([0.7, 3.1, 11.0]) * 2 * np.pi / CYCLE
    x = omega * CYCLE
    sizes = {
        "ramsey": 2 * np.sin(x / 2),
        "echo": 4 * np.sin(x / 4) ** 2,
        "cpmg": 4 * np.sin(x / 16) ** 2 * np.sin(x / 2) / np.cos(x / 8),
    }
    for family, size in sizes.items():
        found = cycle_filter(standard_sequence(family, cycle=CYCLE, order=4), omega)[2]
        np.testing.assert_allclose(np.abs(found) * omega, np.abs(size), atol=2e-3)


def test_uhrig_cancels_as_many_moments_as_it_has_pulses():
    times = (np.arange(20_000) + 0.5) / 20_000
    y_z = control_functions(standard_sequence("uhrig", cycle=CYCLE, order=4), times * CYCLE)[2]
    moments = np.abs([np.mean(y_z * (2 * times - 1) ** power) for power in range(5)])
    assert moments[:4].max() < 1e-3
    assert moments[4] > 0.05


@given(st.integers(1, 15))
def test_walsh_is_the_hadamard_row_with_that_many_sign_changes(order):
    y_z = control_functions(
        standard_sequence("walsh", cycle=CYCLE, order=order), (np.arange(16) + 0.5) * CYCLE / 16
    )[2]
    (row,) = (each for each in hadamard(16) if np.count_nonzero(np.diff(each)) == order)
    np.testing.assert_allclose(y_z, row, atol=1e-9)


@pytest.mark.parametrize("family", ["xy4", "xy8"])
def test_xy_cycles_alternate_axes_and_close(family):
    sequence = standard_sequence(family, cycle=CYCLE)
    assert "".join("x" if pulse.phase else "y" for pulse in sequence.pulses) == "xyxyyxyx"[: int(family[2])]
    np.testing.assert_allclose(ideal_rotation(sequence), np.eye(3), atol=1e-6)


def test_slepian_keeps_its_weight_in_its_band():
    sequence = standard_sequence("slepian", cycle=CYCLE, order=6)
    harmonics = np.arange(0, 60, 0.05)
    power = np.abs(cycle_filter(sequence, harmonics * sequence.fundamental)[2]) ** 2
    assert power[np.abs(harmonics - 6) <= 2].sum() > 0.998 * power.sum()


def test_spin_locking_has_one_tooth():
    sequence = standard_sequence("spin_locking", cycle=CYCLE, order=5)
    assert leakage(sequence, 5) > 0.98
    assert leakage(sequence, 6) < 0.02


@pytest.mark.parametrize(
    ("family", "order", "limits", "cause"),
    [
        ("cpmg", 200, {}, "min_width"),
        ("uhrig", 8, {"max_rabi": 10 * MHZ}, "max_rabi"),
        ("xy8", 1, {"max_pulses": 4}, "max_pulses"),
        ("slepian", 60, {}, "min_width"),
        ("cpgm", 2, {}, "Did you mean 'cpmg'"),
        ("cpmg", 0, {}, "order"),
    ],
)
def test_refusals_name_their_cause(family, order, limits, cause):
    with pytest.raises(InputError, match=cause):
        standard_sequence(family, cycle=1e-6, order=order, limits=DriveLimits(**limits))


@given(st.floats(0.3, 12), st.floats(5, 60), st.sampled_from([None, 30]), st.sampled_from([1e-9, 4e-9]))
def test_tone_is_concentrated_and_within_limits(assert_within, mhz, microseconds, max_pulses, grid):
    limits = DriveLimits(max_rabi=20 * MHZ, max_pulses=max_pulses, grid=grid)
    tone = spin_lock_sequence("tone", mhz * MHZ, microseconds * 1e-6, limits)
    assert_within(tone, limits)
    assert tone.duration == pytest.approx(microseconds * 1e-6, rel=0.35)
    omega = sum(pulse.area for pulse in tone.pulses) / tone.cycle
    assert omega == pytest.approx(mhz * MHZ, rel=0.005)
    assert (np.abs(train_filter(tone, omega)) ** 2).sum() > 0.9 * tone.duration**2 / 2


def test_tone_at_zero_is_free_evolution_and_a_fast_one_is_refused():
    assert spin_lock_sequence("tone", 0.0, 1e-5, DriveLimits()).pulses == ()
    with pytest.raises(InputError, match="max_rabi"):
        spin_lock_sequence("tone", 10 * MHZ, 1e-5, DriveLimits(max_rabi=9 * MHZ))


def test_limits_of_the_papers_table():
    limits = limits_of(paper_sequences())
    assert (limits.min_width * 1e9, limits.grid * 1e9, limits.max_rabi / MHZ) == pytest.approx(
        (11, 1, 189), abs=0.1
    )
