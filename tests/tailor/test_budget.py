from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccqns_experiments.report.budgets import usual_budgets
from ccqns_lab import InputError, Pulse, PulseSequence, Result, standard_sequence
from ccqns_lab.core.records import Band
from ccqns_lab.results.budget import error_budget
from ccqns_sim import Device

WAIT = PulseSequence("wait", 1e-6)
FLIP = PulseSequence("x", 100e-9, pulses=(Pulse(0, np.pi, 100e-9, np.pi / 2),))


def values(estimates):
    return {name: each.value for name, each in estimates.items()}


def test_each_part_of_a_wait_has_its_closed_form(model_of):
    white = {"z": lambda f: 3e3, "x": lambda f: 1e3}
    model = model_of(white, [(4e5, 1e3, 1e9)], relaxation=5e3, static_variance=2e9, detuning=5e4)
    budget, time = error_budget(model, WAIT), WAIT.duration
    line = 2e9 * (np.sin(np.pi * 4e5 * time) / (np.pi * 4e5)) ** 2
    # A fifth of white noise's weight lies below a tenth of a cycle, to 1%.
    expected = {
        "t1": 5e3 * time / 3,
        "background": 2 / 3 * 3e3 * time * 0.802,
        "slow": 2 / 3 * (2e9 * time**2 + 3e3 * time * 0.198),
        "background_x": 2 / 3 * 1e3 * time,
        "line1": 2 / 3 * line,
        "detuning": (5e4 * time) ** 2 / 6,
    }
    assert values(budget.parts) == pytest.approx(expected, rel=0.03)
    assert list(budget.parts) == sorted(expected, key=lambda name: -budget.parts[name].value)
    # Past the fit's 2 MHz lies 1/(π²fT) of the weight, and there the slope is unknown over a factor e.
    unmeasured = (1 - 1 / np.e) / (np.pi**2 * 2e6 * time) / 0.802
    relative = budget.parts["background"].stderr / expected["background"]
    assert relative == pytest.approx(np.hypot(0.02, unmeasured), rel=0.25)
    assert budget.parts["t1"].stderr < 0.001 * expected["t1"]


def test_the_drive_costs_a_pulse_its_error_and_its_noise(model_of):
    model = model_of({"z": lambda f: 1.0, "amplitude": lambda f: 1e-11}, amplitude_error=0.01)
    # ∫Ω² dt of a cosine pulse is 3/2 of area²/width.
    expected = ((0.01 * np.pi) ** 2 + 1e-11 * 1.5 * (1.01 * np.pi) ** 2 / 100e-9) / 6
    assert error_budget(model, FLIP).parts["drive"].value == pytest.approx(expected, rel=0.01)


def test_removing_a_source_leaves_what_the_simulator_gives_without_it(model_of, simulated):
    """Slow noise and the drive's error act together under CPMG, and T2* is a third of the train."""
    fast = {"kind": "lorentzian", "level_per_s": 4e3, "cutoff_hz": 3e5}
    slow = {"kind": "lorentzian", "level_per_s": 6e10 / np.pi, "cutoff_hz": 1}
    model = model_of(
        {"z": lambda f: 4e3 / (1 + (f / 3e5) ** 2)},
        static_variance=6e10,
        amplitude_error=0.02,
        relaxation=2e3,
    )
    cpmg = standard_sequence("cpmg", cycle=8e-6, order=4)
    budget, keys = error_budget(model, cpmg), {"noise": [fast, slow], "amplitude_error": 0.02, "t1_us": 500}
    assert budget.total.value == pytest.approx(simulated(cpmg, Device(**keys)), rel=0.02)
    for source, change in {
        "drive": {"amplitude_error": 0},
        "t1": {"t1_us": None},
        "slow": {"noise": [fast]},
    }.items():
        assert budget.without[source].value == pytest.approx(
            simulated(cpmg, Device(**keys | change)), rel=0.02
        )


@settings(max_examples=6)
@given(st.sampled_from(["ramsey", "cpmg", "xy4", "uhrig"]), *[st.floats(0, 1)] * 4)
def test_the_parts_add_up_to_the_full_prediction(model_of, family, slow, t1, drive, line):
    model = model_of(
        {"z": lambda f: 1e8 / (f + 1e4)},
        [(1e5 + 6e5 * line, 5e3, 5e8)],
        static_variance=4e9 * slow,
        relaxation=1e4 * t1,
        amplitude_error=0.03 * drive,
    )
    sequence = standard_sequence(family, cycle=4e-6, order=2)
    total = sum(values(error_budget(model, sequence).parts).values())
    assert total == pytest.approx(model.gate_infidelity(sequence).value, rel=0.03)


def test_unmeasured_frequencies_are_named_and_widen_the_error(model_of):
    model, train = model_of({"z": lambda f: 1e3}), standard_sequence("xy8", cycle=2e-6)

    def budget(top):
        bands = (Band(0, 2 * np.pi * top, "measured", "CPMG"),)
        return error_budget(Result(target="psd", status="converged", model=model, bands=bands), train)

    measured, guessed = budget(1e9), budget(3e5)
    assert (measured.unmeasured, guessed.unmeasured) == pytest.approx((0, 1), abs=0.02)
    assert guessed.total.value == pytest.approx(measured.total.value)
    assert guessed.total.stderr > 0.7 * guessed.total.value > 20 * measured.total.stderr


def test_the_report_shows_a_gate_only_if_the_drive_is_known(model_of):
    result = Result(target="decay", status="converged", model=model_of({"z": lambda f: 1e3}, relaxation=3e4))
    assert not any("π" in each.title for each in usual_budgets(result, [], {}))
    gate = usual_budgets(result, [], {"min_width_ns": 20, "max_rabi_mhz": 25})[-1]
    assert (gate.title, gate.rows[0].source) == ("A plain π pulse of 40 ns", "T1")
    assert gate.rows[0].share == pytest.approx(3e4 / (3e4 + 2e3), abs=0.002)
    assert usual_budgets(replace(result, model=None), [], {}) == []


def test_what_is_no_model_or_no_sequence_is_refused(model_of):
    with pytest.raises(InputError, match="a result without one"):
        error_budget(Result(target="psd", status="needs_more"), WAIT)
    with pytest.raises(InputError, match="must be a PulseSequence, but is a list"):
        error_budget(model_of({"z": lambda f: 1e3}), [WAIT])
