"""Drift over a run, and the clock that it follows."""

from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import ALL_SETTINGS, Setting
from ccqns_lab.io.circuits import tomography_circuit
from ccqns_sim import Device, SimulatedBackend, simulate, waveform_qubit

SHOTS = 10**8
# The shots of one circuit take a second, and give ⟨σ⟩ to 1e-4.
CLOCK = {"shot_period_us": 0.01}
WANDER = CLOCK | {"detuning_rms_hz": 1e5, "amplitude_rms": 0.05, "correlation_time_s": 20}
FREE = PulseSequence("free", 1e-6)
TURN = PulseSequence("turn", 100e-9, 1, (Pulse(0, 2 * np.pi, 100e-9),))
RAMSEY = tomography_circuit(FREE, Setting("x+", "y"))


def read(backend, circuits, **options):
    result = backend.run(circuits, shots=SHOTS, **options).result()
    return [1 - 2 * result.get_counts(index).get("1", 0) / SHOTS for index in range(len(circuits))]


@pytest.mark.parametrize("engine", ["fast", "dynamics"])
@pytest.mark.parametrize(
    ("sequence", "rate", "setting"),
    [(FREE, {"detuning_hz_per_s": -2e3}, ("x+", "y")), (TURN, {"amplitude_per_s": 2e-3}, ("z+", "x"))],
    ids=["detuning", "amplitude"],
)
def test_simulate_measures_its_sequences_one_after_another(sequence, rate, setting, engine):
    """Either rate adds 0.002 turns a second."""
    sequences = [replace(sequence, name=name) for name in "abc"]
    rows = simulate(sequences, Device(drift=CLOCK | rate), shots=SHOTS, seed=1, engine=engine).rows
    values = [1 - 2 * row.ones / SHOTS for row in rows if (row.prepare, row.measure) == setting]
    assert values == pytest.approx(np.sin(2 * np.pi * 2e-3 * np.array([9, 27, 45])), abs=4e-4)


def test_the_clock_runs_through_circuits_and_jobs():
    backend = SimulatedBackend(Device(detuning_hz=1e4, drift=CLOCK | {"detuning_hz_per_s": 2e4}), seed=1)
    values = read(backend, [RAMSEY] * 3) + read(backend, [RAMSEY]) + read(backend, [RAMSEY], shots_before=0)
    times = np.array([0.5, 1.5, 2.5, 3.5, 0.5])
    assert values == pytest.approx(np.sin(-2e-6 * np.pi * (1e4 + 2e4 * times)), abs=4e-4)


def test_the_settings_of_a_visit_see_one_value_and_so_does_simulate():
    device, circuits = Device(drift=WANDER), [tomography_circuit(TURN, setting) for setting in ALL_SETTINGS]
    known = [1 - 2 * row.ones / SHOTS for row in simulate([TURN], device, shots=SHOTS, seed=2).rows]
    assert read(SimulatedBackend(device, seed=2), circuits) == pytest.approx(known, abs=6e-4)
    assert read(SimulatedBackend(device, seed=3), circuits) != pytest.approx(known, abs=6e-4)


def test_a_new_backend_goes_on_where_another_stopped():
    device = Device(drift=WANDER)
    unbroken, resumed = (SimulatedBackend(device, seed=1) for _ in range(2))
    whole = [read(unbroken, [RAMSEY] * 2, seed_simulator=index) for index in range(3)]
    assert read(resumed, [RAMSEY] * 2, seed_simulator=1, shots_before=2 * SHOTS) == whole[1]
    assert read(resumed, [RAMSEY] * 2, seed_simulator=2) == whole[2]


def test_the_wander_has_its_size_and_correlation_time():
    device, paths, times = Device(drift=WANDER), 1000, np.array([0, 10, 20, 80])
    states = [[device.drifted(time * SHOTS, path) for time in times] for path in range(paths)]
    values = np.array(
        [[(each.detuning_hz / 1e5, each.amplitude_error / 0.05) for each in row] for row in states]
    )
    known = np.kron(np.exp(-np.abs(times - times[:, None]) / 20), np.eye(2))
    rows = values.reshape(paths, -1)
    assert (np.abs(rows.T @ rows / paths - known) < 4 * np.sqrt((1 + known**2) / paths)).all()


def test_what_cannot_keep_time_is_refused():
    with pytest.raises(InputError, match=r"must have no \[drift\]"):
        waveform_qubit(Device(drift=WANDER))
    with pytest.raises(InputError, match="shots_before must be a whole number"):
        read(SimulatedBackend(Device(drift=WANDER)), [RAMSEY], shots_before=-1)
