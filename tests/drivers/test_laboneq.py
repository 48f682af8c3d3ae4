"""The LabOne Q controller against the vendor's compiler, offline emulation and output simulator."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ccqns_drivers import StationBackend, zurich
from ccqns_drivers.controller import InstrumentError
from ccqns_lab import InputError, Pulse, PulseSequence
from ccqns_lab.core.measurements import Setting
from ccqns_lab.io.circuits import tomography_circuit
from ccqns_lab.io.settings import read_yaml

lq = pytest.importorskip("laboneq.simple")

NS = 1e-9
MHZ = 2e6 * np.pi
BARE = Setting("z+", "z")
ONE = tomography_circuit(None, Setting("z-", "z"))
HDAWG = """
dataservers:
  server: {host: rehearsal.invalid, port: 8004, instruments: [awg, qa]}
instruments:
  HDAWG: [{address: DEV8000, uid: awg, options: HDAWG8/MF/ME/SKW/PC}]
  UHFQA: [{address: DEV2000, uid: qa, options: UHFQA/AWG/DIG/QA}]
connections:
  awg:
    - {iq_signal: q0/drive, ports: [SIGOUTS/0, SIGOUTS/1]}
    - {to: qa, port: DIOS/0}
  qa:
    - {iq_signal: q0/measure, ports: [SIGOUTS/0, SIGOUTS/1]}
    - {acquire_signal: q0/acquire}
"""


@pytest.fixture
def instruments(drives):
    entries = read_yaml(Path(zurich.__file__).with_name("rehearsal.yaml"))["instruments"]
    entries["controller"]["init"]["qubit"] = {"factory": "quiet.waveform_qubit", "separation": 20}
    entries["qubit"]["parameters"]["reference_shots"] = {"initial_value": 100}
    return entries


@pytest.mark.parametrize("rate", [2e9, 2.4e9], ids=["shfqc", "hdawg"])
def test_the_qubit_gets_the_intended_samples_with_no_padding(
    instruments, write_station, drives, paper, intended, tmp_path, rate
):
    if rate == 2.4e9:
        lq.save(lq.DeviceSetup.from_descriptor(HDAWG), tmp_path / "setup.json")
        instruments["controller"]["init"]["setup"] = str(tmp_path / "setup.json")
    # Neither cycle is a multiple of 16 samples.
    odd = PulseSequence(
        "odd", 995 * NS, 21, (Pulse(5 * NS, 2.0, 40 * NS, 0.5), Pulse(965 * NS, -1.0, 30 * NS))
    )
    sparse = PulseSequence("sparse", 50_005 * NS, 2, (Pulse(0, np.pi, 20 * NS),))
    with StationBackend.from_file(write_station(instruments)) as backend:
        sequences = [backend.as_played(each) for each in (paper[1], odd, sparse)]
        counts = backend.run([ONE, *(tomography_circuit(each, BARE) for each in sequences)], shots=20)
        assert counts.result().get_counts(0) == {"1": 20}
    for sequence, got in zip(sequences, drives[-3:], strict=True):
        got, wanted = got.conj() / (200 * MHZ), intended(sequence, rate)
        # The qubit is shown the drive from its first audible sample up to the readout tone.
        got = np.pad(got, (np.argmax(np.abs(wanted) > 0.5 / 32767), 0))
        assert np.abs(got - np.pad(wanted, (0, got.size - wanted.size))).max() < 1e-3


def test_the_sources_are_tuned_and_the_trigger_initialises(instruments, write_station):
    values = {"qubit_frequency_hz": 5.123e9, "init_duration_ns": 3008, "readout_gap_ns": 100}
    with StationBackend.from_file(write_station(instruments, qubit=values)) as backend:
        [compiled] = backend._plan([ONE])[0].upload.compiled.values()
        signals = backend.station["controller"]._signals
    drive = compiled.experiment.get_calibration()["drive"]
    assert (drive.local_oscillator.frequency, drive.oscillator.frequency) == (5.2e9, -77e6)
    simulator = lq.OutputSimulator(compiled)
    driven, read = (
        simulator.get_snippet(signals[role].physical_channel, 0, 8e-6, get_trigger=True)
        for role in ("drive", "measure")
    )
    lit, pulses = driven.time[driven.trigger != 0], driven.time[driven.wave != 0]
    assert lit.size == 2 * 3008
    assert pulses[0] - lit[-1] >= 2e-6
    assert 100 * NS <= read.time[read.wave != 0][0] - pulses[-1] < 120 * NS


def test_a_lost_connection_is_renewed_and_outputs_go_off(instruments, write_station, monkeypatch):
    from laboneq.core.exceptions import LabOneQException

    used, silenced, run = [], [], lq.Session.run

    def failing(session, compiled):
        used.append(session)
        if len(used) != 2:
            raise LabOneQException("no answer")
        return run(session, compiled)

    monkeypatch.setattr(lq.Session, "run", failing)
    monkeypatch.setattr(lq.Session, "disable_outputs", lambda _, signals: silenced.append(len(signals)))
    path = write_station(instruments, controller={"retries": 1, "retry_pause_s": 0})
    with StationBackend.from_file(path) as backend:
        assert backend.run(ONE, shots=3, meas_level=1).result().get_memory().shape == (3, 1)
        assert used[0] is not used[1]
        assert silenced == [2, 2]
        with pytest.raises(InstrumentError, match="no answer"):
            backend.run(ONE, shots=3, meas_level=1)


def test_a_pulse_beyond_the_memory_is_refused(instruments, write_station):
    slow = PulseSequence("slow", 100_000 * NS, 1, (Pulse(0, 3000.0, 100_000 * NS),))
    with StationBackend.from_file(write_station(instruments)) as backend:
        with pytest.raises(InputError, match=r"LabOne Q must compile.*longest pulse"):
            backend.run(tomography_circuit(slow, BARE))
        with pytest.raises(InputError, match="pulses and waits"):
            backend.run(
                tomography_circuit(replace(slow, pulses=(Pulse(0, 1.0, 20 * NS),), repetitions=20_000), BARE)
            )


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        ({"drive": "q7/drive"}, "one of q0/drive.*but is 'q7/drive'"),
        ({"setup": "none.json"}, "none.json is not"),
    ],
)
def test_a_wrong_setup_is_refused(instruments, write_station, wiring, message):
    instruments["controller"]["init"] |= wiring
    with pytest.raises(InputError, match=message):
        StationBackend.from_file(write_station(instruments))


@pytest.mark.parametrize(("hertz", "lo"), [(0.7e9, 1e9), (8.8e9, 8.4e9), (0.3e9, None), (9.5e9, None)])
def test_the_lo_keeps_to_its_range(instruments, write_station, hertz, lo):
    path = write_station(instruments, qubit={"qubit_frequency_hz": hertz})
    if lo is None:
        with pytest.raises(InputError, match=r"q0/drive must lie between 0\.5 and 8\.9 GHz"):
            StationBackend.from_file(path)
        return
    with StationBackend.from_file(path) as backend:
        drive = backend._plan([ONE])[0].upload.signals["drive"]
    assert (drive.local_oscillator.frequency, drive.oscillator.frequency) == pytest.approx((lo, hertz - lo))


def test_a_long_readout_without_its_option_is_named_and_not_retried(instruments, write_station, caplog):
    path = write_station(instruments, qubit={"readout_duration_ns": 3008})
    with StationBackend.from_file(path) as backend, pytest.raises(InputError, match=r"2,048 .* option LRT"):
        backend.run(ONE, shots=3)
    assert "tried again" not in caplog.text
