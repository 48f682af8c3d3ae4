"""The self-test names each fault, and finds none in an ordinary qubit."""

from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_drivers import FunctionBackend
from ccqns_drivers.function import self_test
from ccqns_lab import DriveLimits

LIMITS = DriveLimits(max_rabi=2 * pi * 25e6)


def findings(play, **options):
    return FunctionBackend(play, **{"limits": LIMITS, "rep_delay": 100e-6} | options).self_test()


def faulty(qubit, *, area=lambda area: area, phase=lambda phase: phase, clock=1.0, starts=True, waits=True):
    def play(program, shots, drive_offset_hz=0.0):
        pulses, now, intended = [], 0.0, 0.0
        for pulse in program.pulses:
            now += clock * (pulse.start - intended) * starts
            pulses.append((now, area(pulse.area), pulse.width, phase(pulse.phase)))
            now, intended = now + pulse.width, pulse.end
        end = now + clock * (program.duration - intended) if starts else program.duration
        return qubit.outcomes(pulses, end if waits else now, shots, drive_offset_hz)

    return play


@pytest.mark.parametrize(
    ("qubit", "fault", "name", "cause"),
    [
        ({"bright": (0.95, 0.03)}, {}, "readout", "readout is reversed"),
        ({"bright": (0.5, 0.5)}, {}, "readout", "do not depend on the pulses"),
        ({"bright": (0.0, 0.0)}, {}, "readout", "do not depend on the pulses"),
        ({"gain": 0.0, "bright": (0.0, 0.9)}, {}, "readout", "do not depend on the pulses"),
        ({"gain": 2.0}, {}, "areas", "2 times as far"),
        ({"gain": 0.5}, {}, "areas", "0.5 times as far"),
        ({"gain": 2 * pi}, {}, "areas", "6.3 times as far"),
        ({}, {"area": abs}, "phase", "sign of the area is ignored"),
        ({}, {"phase": np.radians}, "phase", "phase is ignored"),
        ({}, {"phase": lambda phase: 2 * phase}, "phase", "2 times as far"),
        ({}, {"phase": np.negative}, "handedness", "phase is reversed"),
        ({}, {"phase": lambda phase: pi / 2 - phase}, "handedness", "phase is reversed"),
        ({}, {"starts": False}, "timing", "starts are ignored"),
        ({}, {"waits": False}, "timing", "read after its last pulse"),
        ({}, {"clock": 4.0}, "timing", "times as long as they should"),
        ({}, {"clock": 0.8}, "timing", "times as long as they should"),
    ],
)
def test_a_fault_is_named(qubit_class, qubit, fault, name, cause):
    *before, last = findings(faulty(qubit_class(**qubit), **fault))
    assert (last.name, last.verdict) == (name, "fail")
    assert cause in last.message
    assert "fail" not in [finding.verdict for finding in before]


@pytest.mark.parametrize(("stated", "verdict"), [(2e5, "pass"), (-2e5, "fail"), (None, "skipped")])
def test_without_the_keyword_the_handedness_needs_a_known_detuning(qubit_class, stated, verdict):
    qubit = qubit_class(detunings=(2e5,))
    last = findings(lambda program, shots: qubit.play(program, shots), detuning_hz=stated)[-1]
    assert (last.name, last.verdict) == ("handedness", verdict)


def test_a_sound_function_passes_all_within_its_time(qubit_class):
    qubit = qubit_class()
    assert [finding.verdict for finding in findings(qubit.play, rep_delay=300e-6)] == ["pass"] * 5
    assert 1 < qubit.seconds(300e-6) <= 5


@given(
    t1=st.floats(-5.3, 0),
    t2_share=st.floats(-2, 0.3),
    detuning=st.floats(-1e6, 1e6),
    spread=st.sampled_from([0, 1e4, 3e5, 2.2e6]),
    bright=st.sampled_from([(0, 1), (0.2, 0.75), (0.021, 0.03)]),
    gain=st.floats(0.95, 1.05),
    settles_at=st.sampled_from([1, 0.9, 0]),
    rep_delay=st.sampled_from([3e-6, 3e-4, 1e-2, 1.0]),
)
def test_no_fault_is_found_in_an_ordinary_qubit(
    qubit_class, t1, t2_share, detuning, spread, bright, gain, settles_at, rep_delay
):
    detunings = detuning + spread * np.array([-1, 0, 1])
    qubit = qubit_class(10**t1, max(10 ** (t1 + t2_share), 5e-7), detunings, bright, gain, settles_at)
    assert [found for found in findings(qubit.play, rep_delay=rep_delay) if found.verdict == "fail"] == []
    assert qubit.seconds(rep_delay) <= 5


@pytest.mark.parametrize(("overhead", "rep_delay"), [(0.002, 300e-6), (1.5, 300e-6), (0.1, 0.02)])
def test_the_wait_between_shots_is_found_by_the_clock(qubit_class, monkeypatch, overhead, rep_delay):
    qubit = qubit_class()
    clock = type(
        "Clock", (), {"perf_counter": lambda: qubit.seconds(rep_delay) + overhead * len(qubit.played)}
    )
    monkeypatch.setattr(self_test, "time", clock)
    backend = FunctionBackend(qubit.play)
    backend.self_test()
    assert backend.default_rep_delay == pytest.approx(rep_delay)
    assert qubit.seconds(rep_delay) <= 5
