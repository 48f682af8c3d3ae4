import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from ccqns_lab import DriveLimits, InputError, cycle_filter
from ccqns_lab.control.frame import is_periodic
from ccqns_lab.design.bispectrum_search import Objective, Slots, symmetrise
from ccqns_lab.design.request import design_sequences

MHZ = 2e6 * np.pi


def assert_within(sequence, limits):
    times = np.array([(pulse.start, pulse.width) for pulse in sequence.pulses]) / limits.grid
    assert times == pytest.approx(times.round())
    assert min(pulse.width for pulse in sequence.pulses) >= limits.min_width * (1 - 1e-9)
    assert max(abs(pulse.area) for pulse in sequence.pulses) <= np.pi
    assert len(sequence.pulses) <= (limits.max_pulses or np.inf)
    assert sequence.peak_rabi() <= (limits.max_rabi or np.inf) * (1 + 1e-6)
    assert is_periodic(sequence, tolerance=1e-9)


def test_the_default_design_is_small_and_well_conditioned(designed):
    assert len(designed.sequences) <= 120
    assert [each.values.shape[1] for each in designed.matrices] == [8, 20]
    assert max(np.linalg.cond(each.values) for each in designed.matrices) < 20
    assert not designed.warnings
    for sequence in designed.sequences:
        assert_within(sequence, DriveLimits())


def test_one_seed_gives_one_design_on_other_hardware():
    limits = DriveLimits(min_width=5e-6, max_rabi=0.3 * MHZ, max_pulses=16, grid=4e-9)
    first, again = (design_sequences("bispectrum", 2, cycle=100e-6, limits=limits, seed=3) for _ in range(2))
    assert first.sequences == again.sequences
    assert max(each.condition for each in first.matrices) < 20
    for sequence in first.sequences:
        assert_within(sequence, limits)


@pytest.mark.parametrize(
    ("harmonics", "limits", "named"),
    [
        (4, {"min_width": 300e-9}, "min_width"),
        (4, {"max_pulses": 5}, "max_pulses"),
        (4, {"max_rabi": 2 * MHZ}, "max_rabi"),
        (1, {}, "at least 2"),
        (30, {}, "at most"),
    ],
)
def test_an_impossible_request_names_its_limit(harmonics, limits, named):
    with pytest.raises(InputError, match=named):
        design_sequences("bispectrum", harmonics, limits=DriveLimits(**limits))


@given(st.integers(500, 3000), st.integers(2, 90), st.floats(8, 200), st.integers(14, 60), st.integers(0, 99))
def test_any_modulation_keeps_to_the_limits(samples, width, rabi, pulses, seed):
    assume(samples > 8 * width)
    limits = DriveLimits(min_width=width * 1e-9, max_rabi=rabi * MHZ, max_pulses=pulses)
    slots = Slots.within(samples * 1e-9, 4, limits)
    angles = symmetrise(np.random.default_rng(seed).normal(size=len(slots.starts) + 1), "mirrored")
    assert_within(slots.sequence("b", angles, 10), limits)


@pytest.mark.parametrize(
    ("symmetry", "phi_r", "real_axes"),
    [("mirrored", 0, "z"), ("mirrored", np.pi / 2, "x"), ("anti-mirrored", 0.4, "xz")],
)
def test_a_family_sets_the_parity_of_its_filters(symmetry, phi_r, real_axes):
    slots = Slots.within(960e-9, 2, DriveLimits())
    angles = symmetrise(np.random.default_rng(0).normal(size=len(slots.starts) + 1), symmetry)
    sequence = slots.sequence("b", angles - angles[0] + phi_r, 10)
    filters = cycle_filter(sequence, sequence.fundamental * np.arange(1, 4)) / sequence.cycle
    for axis, values in zip("xz", filters[::2], strict=True):
        kept, gone = (values.real, values.imag) if axis in real_axes else (values.imag, values.real)
        assert np.abs(gone).max() < 1e-6 < 0.01 < np.abs(kept).max()


def test_the_gradient_matches_finite_differences():
    generator, objective = np.random.default_rng(0), Objective(3, 48)
    phi = np.cumsum(generator.normal(size=(20, 48)), axis=1) / 3
    direction = 0.003 * generator.normal(size=phi.shape)
    change = (objective(phi + direction)[0] - objective(phi - direction)[0]) / 2
    assert np.sum(objective(phi)[1] * direction) == pytest.approx(change, rel=0.01)
