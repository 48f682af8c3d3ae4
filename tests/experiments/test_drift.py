import numpy as np
import pytest
from scipy.stats import chi2_contingency

from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.schedule import Batch
from ccqns_lab import PulseSequence
from ccqns_lab.core.measurements import ALL_SETTINGS, Count, Expectation, Measurements, Setting
from ccqns_lab.fitting.checks import drift_check
from ccqns_sim import Device, SimulatedBackend


def reference_rows(rng, misread, shots=25_000):
    """One pass for each chance of reading |0⟩ as 1."""
    rows = []
    for p10 in misread:
        for prepare, measure in ALL_SETTINGS:
            ideal = 0.5 if prepare[0] != measure else float(prepare[1] == "-")
            ones = rng.binomial(shots, ideal * 0.94 + (1 - ideal) * p10)
            rows.append(Count("reference", prepare, measure, shots, int(ones)))
    return Measurements(rows)


@pytest.mark.parametrize("shots", [50, 25_000])
def test_a_steady_readout_is_rarely_called_drifting(shots):
    rng = np.random.default_rng(0)
    verdicts = [drift_check(reference_rows(rng, [0.02] * 4, shots)).verdict for _ in range(300)]
    assert verdicts.count("pass") >= 298


def test_a_readout_error_that_creeps_by_a_percent_is_found():
    check = drift_check(reference_rows(np.random.default_rng(1), np.linspace(0.02, 0.03, 4)))
    assert check.verdict == "warn"
    assert check.figures["expectation_span"] == pytest.approx(0.02, abs=0.006)


def test_the_statistic_is_the_g_test():
    table = [(30, 970), (55, 1945), (20, 480)]
    rows = Measurements(Count("reference", "z+", "z", a + b, a) for a, b in table)
    expected = chi2_contingency(table, lambda_="log-likelihood")
    assert drift_check(rows).figures["chi2"] == pytest.approx(expected.statistic)


def test_a_perfect_readout_passes():
    assert drift_check(Measurements([Count("reference", "z+", "z", 1000, 0)] * 3)).verdict == "pass"


def test_without_repeats_nothing_is_claimed():
    rows = [
        Count("reference", "z+", "z", 1000, 9),
        Count("s1", "z+", "z", 1000, 9),
        Count("s1", "z+", "z", 1000, 900),
    ]
    assert drift_check(Measurements(rows)).verdict == "skipped"


def test_expectations_are_judged_by_their_error_bars():
    def verdict(stderr):
        rows = [Expectation("reference", "z+", "z", value, stderr) for value in (0.95, 0.90)]
        return drift_check(Measurements(rows)).verdict

    assert [verdict(0.002), verdict(0.05), verdict(None)] == ["warn", "pass", "skipped"]


def test_a_drifting_qubit_gives_a_resumed_run_the_counts_of_an_unbroken_one():
    device = Device(drift={"shot_period_us": 100, "detuning_hz_per_s": 5e4})
    batch = Batch(PulseSequence("free", 4e-6), (Setting("x+", "y"),), 10_000, 10_000)
    unbroken, resumed, meter = Journal(), Journal(), Meter(SimulatedBackend(device, seed=1), seed=1)
    for _ in range(3):
        meter.measure([batch], unbroken)
        Meter(SimulatedBackend(device, seed=1), seed=1).measure([batch], resumed)
    assert resumed.rows == unbroken.rows
    assert abs(unbroken.rows[2].ones - unbroken.rows[0].ones) > 1000
