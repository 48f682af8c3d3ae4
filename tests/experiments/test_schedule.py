from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_experiments.acquisition.capabilities import playable_limits
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.schedule import interleave
from ccqns_lab import AnalysisOptions, DriveLimits, InputError, PulseSequence, paper_sequences
from ccqns_lab.control.requests import Request


def free(name, shots=100):
    return Request(PulseSequence(name, 1e-6), shots)


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=5), st.integers(1, 7))
def test_each_setting_gets_exactly_its_shots(shots, passes):
    requests = [free(f"f{index}", each) for index, each in enumerate(shots)]
    totals = Counter()
    for batch in interleave(requests, "psd", passes):
        assert batch.shots > 0
        totals.update({(batch.name, setting): batch.shots for setting in batch.settings})
    asked = {request.sequence.name: request.shots for request in requests} | {"reference": max(shots)}
    assert {(name, total) for (name, _), total in totals.items()} == set(asked.items())


def test_a_steady_drift_weighs_the_same_on_every_setting():
    batches = interleave([Request(each, 1000) for each in paper_sequences()], "psd", 4)
    order = [(batch.name, setting) for batch in batches for setting in batch.settings]
    times = defaultdict(list)
    for time, key in enumerate(order):
        times[key].append(time)
    assert {len(each) for each in times.values()} == {4}
    assert {np.mean(each) for each in times.values()} == {(len(order) - 1) / 2}


@pytest.mark.parametrize(
    ("requests", "passes", "cause"),
    [
        ([], 4, "at least one sequence"),
        ([free("a"), free("a")], 4, "'a' is used twice"),
        ([free("reference")], 4, "left for the calibration"),
        ([free("a", 0)], 4, "shots must be at least 1"),
        ([free("a")], 0, "passes must be at least 1"),
    ],
)
def test_a_plan_that_cannot_be_measured_is_refused(requests, passes, cause):
    with pytest.raises(InputError, match=cause):
        interleave(requests, "psd", passes)


def test_circuits_are_fitted_to_a_foreign_backend(coin_backend):
    backend, journal = coin_backend(max_circuits=5), Journal()
    batch = next(each for each in interleave([free("a")], "psd", 1) if each.sequence)
    Meter(backend, seed=0, qubit=2).measure([batch], journal)
    assert [len(job) for job in backend.jobs] == [5, 5, 5, 3]
    operations = [(circuit, each) for job in backend.jobs for circuit in job for each in circuit.data]
    assert {each.name for _, each in operations} == {"rz", "sx", "pulse_train", "measure"}
    assert {circuit.find_bit(each.qubits[0]).index for circuit, each in operations} == {2}
    assert [(row.prepare, row.measure, row.shots) for row in journal.rows] == [
        (*setting, 100) for setting in batch.settings
    ]


def test_the_tighter_limit_holds(coin_backend):
    backend = coin_backend()
    backend.limits = DriveLimits(min_width=8e-9, max_rabi=5e8, grid=2e-9)
    asked = AnalysisOptions(limits=DriveLimits(min_width=20e-9, max_rabi=9e8, max_pulses=30))
    assert playable_limits(backend, asked) == DriveLimits(
        min_width=20e-9, max_rabi=5e8, max_pulses=30, grid=2e-9
    )
    assert playable_limits(backend, AnalysisOptions()) == backend.limits
