"""The Qblox driver against the vendor's dummy cluster and assembler, and against q1simulator."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Thread

import numpy as np
import pytest

from ccqns_drivers import StationBackend, export, qblox
from ccqns_drivers.controller import InstrumentError
from ccqns_lab import InputError, Pulse, PulseSequence
from ccqns_lab.core.measurements import ALL_SETTINGS, Setting
from ccqns_lab.io.circuits import tomography_circuit
from ccqns_lab.io.settings import read_yaml

qblox_instruments = pytest.importorskip("qblox_instruments")
q1simulator = pytest.importorskip("q1simulator")

NS = 1e-9
MHZ = 2e6 * np.pi
BARE = Setting("z+", "z")
ONE = tomography_circuit(None, Setting("z-", "z"))


@pytest.fixture(autouse=True)
def _daemon_sequencers(monkeypatch):
    """A simulated sequencer that is stopped in its `wait_sync` stays there, and would block the exit."""
    monkeypatch.setattr("q1simulator.scheduler.Thread", partial(Thread, daemon=True))


@pytest.fixture
def instruments(drives):
    entries = read_yaml(Path(qblox.__file__).with_name("rehearsal.yaml"))["instruments"]
    entries["cluster"]["init"]["qubit"] = {"factory": "quiet.waveform_qubit", "separation": 20}
    entries["qubit"]["parameters"]["reference_shots"] = {"initial_value": 100}
    return entries


@pytest.fixture
def simulated(instruments, write_station):
    """A backend whose cluster is q1simulator's, so that every shot is executed."""
    instruments["cluster"] = {"type": "q1simulator.Cluster", "init": {"modules": {2: "QCM-RF", 4: "QRM-RF"}}}
    path = write_station(instruments, controller={"retries": 0})
    with StationBackend.from_file(path) as backend:
        yield backend


def render_export(paths):
    """Each exported file, after the vendor's assembler has taken it, as q1simulator plays it."""
    dummy = qblox_instruments.Cluster("dummy", dummy_cfg={2: qblox_instruments.ClusterType.CLUSTER_QCM})
    simulator = q1simulator.Cluster("simulator", {2: "QCM"})
    simulator.config("max_render_time", 10**7)
    sequencer = simulator.module2.sequencer0
    sequencer.connect_sequencer("out0_1")
    sequencer.sync_en(True)
    for each in paths:
        dummy.module2.sequencer0.sequence(str(each))
        sequencer.sequence(str(each))
        sequencer.arm_sequencer()
        sequencer.start_sequencer()
        assert sequencer.get_sequencer_status(timeout=1).err_flags == []
        output = sequencer.get_output()
        yield (output["I"].data + 1j * output["Q"].data)[100:] / 2.5


def test_exports_assemble_and_render_as_intended(tmp_path, monkeypatch, paper, intended):
    monkeypatch.chdir(tmp_path)
    edgy = (Pulse(1 * NS, 1.0, 9 * NS, 1.0), Pulse(13 * NS, -2.0, 8 * NS))
    sparse = (Pulse(2 * NS, np.pi, 20 * NS), Pulse(131_090 * NS, np.pi, 20 * NS))
    slow = tuple(Pulse(start * 700 * NS, 20 + start, 2000 * NS, 0.1 * start) for start in range(55))
    sequences = [
        *paper,
        PulseSequence("short", 21 * NS, 500, edgy),
        PulseSequence("sparse", 131_112 * NS, 2, sparse),
        PulseSequence("slow", 40_000 * NS, 2, slow),
        PulseSequence("free", 65_533 * NS),
    ]
    paths = export(sequences, "q1asm", tmp_path)
    for sequence, played in zip(sequences, render_export(paths), strict=True):
        wanted = intended(sequence, 1e9)
        assert 0 <= played.size - wanted.size < 4
        assert np.abs(played - np.pad(wanted, (0, played.size - wanted.size))).max() < 1e-3
    assert len(json.loads(paths[0].read_text())["program"].splitlines()) < 20


def test_an_export_adds_no_silence_around_phi_r_and_loses_no_area(tmp_path, monkeypatch, paper):
    monkeypatch.chdir(tmp_path)
    paths = export(
        [
            replace(paper[0], phi_r=np.pi / 2),
            PulseSequence("x", 960 * NS, 100, (Pulse(0, 9.0, 900 * NS, 2.0),)),
        ],
        "q1asm",
        tmp_path,
    )
    turned, long = render_export(paths)
    assert turned[0] != 0 != turned[-1]
    assert turned.size == 9600 + 2 * 5
    assert "no silence before the train, and 0 ns after" in paths[0].read_text()
    # A level lost from each sample would be 3.5 rad here. Half a level in each cycle is 0.003 rad.
    assert long.sum() * 200 * MHZ * NS == pytest.approx(900 * (np.sin(2) - 1j * np.cos(2)), abs=0.003)


def test_a_cycle_beyond_the_memory_is_refused(tmp_path):
    dense = tuple(Pulse(start * 20 * NS, 1 + start / 2000, 20 * NS) for start in range(1000))
    with pytest.raises(InputError, match=r"'dense' cannot be exported.*at most 16,384"):
        export([PulseSequence("dense", 20_000 * NS, 1, dense)], "q1asm", tmp_path)


@pytest.mark.parametrize(
    ("modules", "wiring"),
    [
        ({2: "QCM-RF", 4: "QRM-RF"}, {"drive_output": 1, "drive_sequencer": 3}),
        ({2: "QCM", 4: "QRM"}, {"drive_output": 1, "readout_sequencer": 5}),
    ],
)
def test_the_qubit_gets_the_intended_drive(
    instruments, write_station, drives, paper, intended, modules, wiring
):
    instruments["cluster"]["init"]["modules"] = modules
    instruments["controller"]["init"] |= wiring
    with StationBackend.from_file(write_station(instruments)) as backend:
        circuits = [tomography_circuit(sequence, BARE) for sequence in paper]
        counts = backend.run([ONE, *circuits], shots=20).result().get_counts()
        drive = backend.station["cluster"].module2.sequencers[wiring.get("drive_sequencer", 0)]
        is_rf = backend.station["cluster"].module2.is_rf_type
        assert {drive.parameters[f"connect_out{index}"]() for index in range(2 if is_rf else 4)} == {"off"}
        assert drive.marker_ovr_value() == 0
        if is_rf:
            assert backend.station["cluster"].module2.out1_lo_freq() + drive.nco_freq() == 5e9
            assert backend.station["cluster"].module4.out0_in0_lo_freq() == 7.15e9
    assert counts[0] == {"1": 20}
    for sequence, got in zip(paper, drives[-9:], strict=True):
        # The qubit is shown the drive from its first audible sample up to the readout tone.
        wanted = intended(sequence, 1e9).conj()
        assert np.abs(np.pad(got / (200 * MHZ), (wanted.size - got.size, 0)) - wanted).max() < 1e-3
        assert got.sum() * NS == pytest.approx(wanted.sum() * 200 * MHZ * NS, abs=0.005)


def test_the_vendors_sideband_calibration_finds_the_sequencers(instruments, write_station, monkeypatch):
    calibrated = []

    def note(sequencer):
        calibrated.append((sequencer.parent.slot_idx, sequencer.nco_freq(), sequencer.marker_ovr_value()))

    with StationBackend.from_file(write_station(instruments)) as backend:
        cluster = backend.station["cluster"]
        for module, lo in ((cluster.module2, "out0_lo"), (cluster.module4, "out0_in0_lo")):
            module.parameters[f"{lo}_freq_cal_type_default"]("lo and sidebands")
            module.disconnect_outputs()
            monkeypatch.setattr(module.sequencer0, "sideband_cal", partial(note, module.sequencer0))
        backend.run(ONE, shots=1, meas_level=1)
    assert calibrated == [(2, 100e6, 0), (4, 50e6, 0)]


@pytest.mark.parametrize("failure", [ConnectionResetError, KeyboardInterrupt])
def test_a_broken_query_is_followed_by_a_new_connection(instruments, write_station, monkeypatch, failure):
    """As with the vendor's socket, every call fails from the broken one until `reconnect`."""
    with StationBackend.from_file(write_station(instruments, controller={"retry_pause_s": 0})) as backend:
        cluster, state = backend.station["cluster"], {"broken": False, "failures": [failure]}
        stop, status = cluster.stop_sequencer, cluster.get_sequencer_status

        def call(method, *args, **kwargs):
            if state["broken"]:
                raise BrokenPipeError
            if method is status and state["failures"]:
                state["broken"] = True
                raise state["failures"].pop()
            return method(*args, **kwargs)

        sequencer = cluster.module2.sequencer0
        monkeypatch.setattr(sequencer, "stop_sequencer", partial(call, stop, 2, 0))
        monkeypatch.setattr(sequencer, "get_sequencer_status", partial(call, status, 2, 0))
        cluster.reconnect = partial(state.update, broken=False)
        if failure is KeyboardInterrupt:
            with pytest.raises(KeyboardInterrupt):
                backend.run(ONE, shots=5)
        else:
            assert backend.run(ONE, shots=5).result().get_counts() == {"1": 5}
        assert state == {"broken": False, "failures": []}


def test_the_initialisation_pulse_and_the_gap_are_played(simulated):
    qubit, cluster = simulated.station["qubit"], simulated.station["cluster"]
    qubit.init_duration_ns(3000)
    qubit.init_amplitude(0.6)
    qubit.readout_gap_ns(40)
    simulated.run(ONE, shots=1, meas_level=1)
    envelopes = []
    for sequencer in (cluster.module2.sequencer0, cluster.module4.sequencer0):
        sequencer.connect_out0("IQ")
        output = sequencer.get_output()
        envelopes.append(np.hypot(output["I"].data, output["Q"].data) / (3.3 * np.sqrt(0.5)))
    pulses = np.flatnonzero(envelopes[0])
    lit, dark, read, _ = np.flatnonzero(np.diff(envelopes[1] > 0.1)) + 1
    assert (dark - lit, read - pulses[-1] - 1) == (3000, 40)
    assert pulses[0] - dark >= 2000
    assert envelopes[1][[lit, read]] == pytest.approx([0.6, 0.2], abs=1e-3)


def test_the_rehearsal_reads_once_a_shot_and_follows_the_frequency(instruments, write_station):
    ramsey = tomography_circuit(PulseSequence("free", 2500 * NS), Setting("x+", "y"))
    instruments["cluster"]["init"]["qubit"]["frequency_hz"] = 5e9 + 100e3
    with StationBackend.from_file(write_station(instruments, qubit={"init_duration_ns": 500})) as backend:
        assert backend.run([ramsey, ONE], shots=20).result().get_counts() == [{"1": 20}] * 2


def test_the_modulated_output_is_the_upper_sideband(simulated, paper, intended):
    circuits = [tomography_circuit(sequence, BARE) for sequence in paper]
    drive = simulated.station["cluster"].module2.sequencer0
    simulated.run(circuits, shots=1, meas_level=1)
    drive.connect_out0("IQ")
    output = drive.get_output()
    carrier = np.exp(2j * np.pi * 0.1 * (drive.rt_renderer.t_sync + np.arange(output["I"].data.size)))
    envelope = (output["I"].data + 1j * output["Q"].data) / (3.3 * np.sqrt(0.5) * carrier)
    windows = simulated.station["cluster"].module4.sequencer0.get_acquisition_windows()
    for sequence, (times, *_) in zip(paper, windows, strict=True):
        wanted, tone_starts = intended(sequence, 1e9), times[1] - 200
        assert np.abs(envelope[tone_starts - wanted.size : tone_starts] - wanted).max() < 1e-3


def test_every_shot_gets_its_own_bin_at_the_right_time(simulated, paper):
    cluster = simulated.station["cluster"]
    circuits = [tomography_circuit(replace(paper[1], phi_r=0.3), setting) for setting in ALL_SETTINGS[::4]]
    readout = cluster.module4.sequencer0
    readout.set_acquisition_mock_data([np.arange(15) * (1 + 2j)], name="shots")
    result = simulated.run(circuits, shots=3, meas_level=1).result()
    for index in range(5):
        assert result.get_memory(index).ravel().tolist() == [
            (index + 5 * shot) * (1 + 2j) for shot in range(3)
        ]
    assert cluster.module2.sequencer0.get_simulation_end_time() == readout.get_simulation_end_time()


def test_shots_beyond_the_bins_are_taken_in_several_acquisitions(simulated):
    simulated.station["controller"].max_records(8)
    mock = [np.arange(start, start + 8) + 0j for start in (0, 8, 16)]
    simulated.station["cluster"].module4.sequencer0.set_acquisition_mock_data(mock, name="shots")
    result = simulated.run([ONE, ONE], shots=9, meas_level=1).result()
    assert result.get_memory(1).ravel().tolist() == list(range(1, 18, 2))
    with pytest.raises(ValueError, match="131072"):
        simulated.station["controller"].max_records(131_073)


def test_a_sequencer_that_never_starts_times_out(simulated):
    simulated.station["controller"].timeout_s(0.05)
    simulated.station["cluster"].module2.sequencer5.sync_en(True)
    with pytest.raises(InstrumentError, match="sync_en"):
        simulated.run(ONE, shots=1, meas_level=1)
    assert simulated.station["cluster"].module2.sequencer0.get_enabled_outputs() == ""


def test_a_sequencer_fault_is_raised(simulated):
    simulated.station["cluster"].module2.sequencer0.config("max_core_cycles", 30)
    with pytest.raises(InstrumentError, match="FORCED_STOP"):
        simulated.run(ONE, shots=50, meas_level=1)


@pytest.mark.parametrize(
    ("wiring", "calibration", "message"),
    [
        ({"drive_slot": 3}, {}, "Slot 3 must hold"),
        ({"drive_output": 2}, {}, "has 2 I/Q outputs"),
        ({"drive_slot": 4, "readout_slot": 2}, {}, "must hold a QRM"),
        ({}, {"qubit_frequency_hz": 5e6}, "between 2 and 18 GHz"),
        ({}, {"readout_duration_ns": 1001}, "multiple of 4"),
    ],
)
def test_impossible_stations_are_refused(instruments, write_station, wiring, calibration, message):
    instruments["cluster"] = {"type": "q1simulator.Cluster", "init": {"modules": {2: "QCM-RF", 4: "QRM-RF"}}}
    instruments["controller"]["init"] |= wiring
    with pytest.raises(InputError, match=message):
        StationBackend.from_file(write_station(instruments, qubit=calibration))


@pytest.mark.parametrize(
    ("wiring", "lo"),
    [
        ({"drive_output": 4, "drive_sequencer": 9, "readout_output": 1}, "out4_lo_freq"),
        ({"drive_output": 1, "drive_sequencer": 1, "readout_output": 0}, "out1_in1_lo_freq"),
    ],
)
def test_one_qrc_drives_and_reads(instruments, write_station, drives, paper, intended, wiring, lo):
    instruments["cluster"]["init"]["modules"] = {2: "QRC"}
    instruments["controller"]["init"] |= wiring | {"readout_slot": 2}
    with StationBackend.from_file(
        write_station(instruments, qubit={"qubit_frequency_hz": 5.123e9})
    ) as backend:
        counts = backend.run([ONE, tomography_circuit(paper[1], BARE)], shots=20).result().get_counts()
        module = backend.station["cluster"].module2
        drive, readout = module.sequencers[wiring["drive_sequencer"]], module.sequencers[0]
        assert module.parameters[lo]() % 1e8 == 0
        assert module.parameters[lo]() + drive.nco_freq() == 5.123e9
        assert readout.connect_acq() == f"in{wiring['readout_output']}"
        assert drive.parameters[f"connect_out{wiring['drive_output']}"]() == "off"
    assert counts[0] == {"1": 20}
    got, wanted = drives[-1] / (200 * MHZ), intended(paper[1], 1e9).conj()
    assert np.abs(np.pad(got, (wanted.size - got.size, 0)) - wanted).max() < 1e-3


@pytest.mark.parametrize(
    ("wiring", "hertz", "message"),
    [
        ({"drive_output": 3, "drive_sequencer": 2}, 5e9, r"outputs \[0, 1, 4\]"),
        ({"drive_output": 0, "drive_sequencer": 1}, 5e9, "neither of them the drive's"),
        ({"drive_output": 2, "drive_sequencer": 8}, 11e9, "within 500 MHz of a QRC's centre"),
    ],
)
def test_what_a_qrc_cannot_do_is_refused(instruments, write_station, wiring, hertz, message):
    instruments["cluster"]["init"]["modules"] = {2: "QRC"}
    instruments["controller"]["init"] |= wiring | {"readout_slot": 2}
    with pytest.raises(InputError, match=message):
        StationBackend.from_file(write_station(instruments, qubit={"qubit_frequency_hz": hertz}))
