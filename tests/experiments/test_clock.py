"""Each row of counts says when it was measured."""

import time

import numpy as np
import pytest

from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.schedule import Batch
from ccqns_lab import PulseSequence
from ccqns_lab.control.requests import Request
from ccqns_lab.core.measurements import Setting
from ccqns_sim import Device, SimulatedBackend

WAIT = Batch(PulseSequence("wait", 100e-6), (Setting("z-", "z"), Setting("z+", "z")), 1000, 3000)


def times_of(backends):
    """Of one batch on each backend, in one journal, as in a run that is resumed."""
    journal = Journal()
    journal.add_round([Request(WAIT.sequence, WAIT.total_shots)])
    for backend in backends:
        Meter(backend, 0).measure([WAIT], journal)
    return np.array([row.time_s for row in journal.rows])


@pytest.mark.parametrize(
    ("device", "batch_seconds"),
    [
        (Device(rep_delay_us=400), 1.0),
        (Device(rep_delay_us=400, gates={"duration_ns": 32, "dt_ns": 4}), 1.0),
        (Device(drift={"shot_period_us": 2000, "detuning_hz_per_s": 1}), 4.0),
    ],
)
def test_a_simulator_stamps_the_middle_of_a_batch_on_the_qubits_clock(device, batch_seconds):
    times = times_of(SimulatedBackend(device) for _ in range(3))
    assert times == pytest.approx(batch_seconds * np.repeat([0.5, 1.5, 2.5], 2), rel=1e-3)


def test_any_other_backend_stamps_unix_time(coin_backend):
    backend, began = coin_backend(), time.time()
    backend.is_simulated = False
    times = times_of([backend] * 2)
    assert np.all(np.diff([began - 1e-3, *times, time.time() + 1e-3]) >= 0)
