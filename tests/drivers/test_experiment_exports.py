"""The exports for LabOne Q and QUA, from the folder that is written to counts.csv, on a lab-frame qubit."""

import ast
import copy
import json
import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from ccqns_drivers import export, zurich
from ccqns_lab import InputError, Pulse, PulseSequence, read_measurements, read_sequences
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.core.measurements import PREPARED_VECTORS

NS = 1e-9
SHOTS = 4000
DETUNING_HZ = 100e3
NAME = '=a,"b"\'); raise SystemExit #'
TRAIN = PulseSequence(
    NAME, 603 * NS, 5, (Pulse(3 * NS, 0.8, 60 * NS, 0.6), Pulse(500 * NS, 1.0, 30 * NS)), 1.0
)
DRIVE = 'xy"); raise SystemExit #'
CONFIG = {
    "controllers": {
        "con1": {
            "analog_outputs": {port: {"offset": 0.0} for port in (1, 2, 3, 4)},
            "analog_inputs": {port: {"offset": 0.0} for port in (1, 2)},
        }
    },
    "elements": {
        "xy": {
            "mixInputs": {"I": ("con1", 1), "Q": ("con1", 2), "lo_frequency": 5e9},
            "intermediate_frequency": 0,
        },
        "rr": {
            "mixInputs": {"I": ("con1", 3), "Q": ("con1", 4), "lo_frequency": 7e9},
            "intermediate_frequency": 5e7,
            "operations": {"readout": "tone"},
            "outputs": {"out1": ("con1", 1), "out2": ("con1", 2)},
            "time_of_flight": 200,
            "smearing": 0,
        },
    },
    "pulses": {
        "tone": {
            "operation": "measurement",
            "length": 1000,
            "waveforms": {"I": "flat", "Q": "flat"},
            "integration_weights": dict.fromkeys(("cos", "sin", "minus_sin"), "square"),
        }
    },
    "waveforms": {"flat": {"type": "constant", "sample": 0.1}},
    "integration_weights": {"square": {"cosine": [(1.0, 1000)], "sine": [(0.0, 1000)]}},
}


def modules(folder, stack):
    return (runpy.run_path(str(folder / f"ccqns_{name}.py")) for name in ("counts", stack))


def iq_shots(qubit, waveforms, dt, shots, rng):
    excited = rng.random((shots, len(waveforms))) < qubit.populations(waveforms, dt)[:, 1]
    return np.where(excited, 1 - 2j, 3 + 1j) + 0.1 * rng.normal(size=excited.shape)


def assert_counts_are_the_trains(folder):
    [played] = read_sequences(folder / "played_sequences.csv")
    counts = read_measurements(folder / "counts.csv", sequences=[played.name])
    assert set(counts.names) == {NAME, "reference"}
    assert set(counts.grid(NAME).shots.ravel()) == {SHOTS}
    ideal = PREPARED_VECTORS @ ideal_rotation(played, detuning=-2 * np.pi * DETUNING_HZ).T
    assert np.abs(counts.grid(NAME).mean - ideal).max() < 4 / np.sqrt(SHOTS)


def qua_waveforms(script, config):
    """What the vendor's text of a program plays before each `measure`, in fractions of 0.5 V."""
    shots, pieces = [], []

    def run(statements, outermost=False):
        for statement in statements:
            call = statement.items[0].context_expr if isinstance(statement, ast.With) else statement.value
            name = getattr(getattr(call, "func", None), "id", None)
            if name == "for_":
                for _ in range(1 if outermost else call.args[2].comparators[0].value):
                    run(statement.body)
            elif name == "strict_timing_":
                run(statement.body)
            elif name == "wait":
                pieces.append(np.zeros(4 * call.args[0].value))
            elif name == "play" and call.args[1].value == "xy":
                pulse = config["pulses"][config["elements"]["xy"]["operations"][call.args[0].value]]
                i, q = (np.array(config["waveforms"][pulse["waveforms"][path]]["samples"]) for path in "IQ")
                assert 16 <= i.size == pulse["length"] == 4 * (q.size // 4)
                assert max(np.abs(i).max(), np.abs(q).max()) < 0.5
                pieces.append((i + 1j * q) / 0.5)
            elif name == "measure":
                shots.append(np.trim_zeros(np.concatenate(pieces), "f"))
                pieces.clear()

    run(next(each for each in ast.parse(script).body if isinstance(each, ast.With)).body, outermost=True)
    return shots


def test_qua_measures_the_train_with_the_labs_names(tmp_path, lab):
    qm = pytest.importorskip("qm")
    qm.QuantumMachinesManager.set_capabilities_offline()
    names = {"drive": "xy", "readout": "rr", "init": "rr", "init_operation": "readout"}
    export([TRAIN], "qua", tmp_path, elements=names)
    counts, qua = modules(tmp_path, "qua")
    qubit, rng, scripts = lab.LabFrameQubit(200e6, above_hz=DETUNING_HZ), np.random.default_rng(0), []

    def execute(config, program):
        scripts.append(qm.generate_qua_script(program, config))
        loop = next(
            each
            for each in ast.walk(ast.parse(scripts[-1]))
            if isinstance(each, ast.Compare) and each.left.id == "v1"
        )
        points = iq_shots(
            qubit, qua_waveforms(scripts[-1], config), NS, loop.comparators[0].value, rng
        ).ravel()
        streams = {"I": points.real, "Q": points.imag}
        handles = SimpleNamespace(
            wait_for_all_values=lambda: None,
            get=lambda name: SimpleNamespace(fetch_all=lambda flat_struct: streams[name]),
        )
        return SimpleNamespace(result_handles=handles)

    events = []

    def open_qm(config, close_other_machines):
        events.append("open")
        return SimpleNamespace(execute=partial(execute, config), close=lambda: events.append("close"))

    manager = SimpleNamespace(open_qm=open_qm)
    config = copy.deepcopy(CONFIG)
    measure = partial(
        counts["measure"], partial(qua["acquire"], manager, config), SHOTS, tmp_path / "counts.csv"
    )
    with pytest.raises(ValueError, match="reset_time_us must be given"):
        measure()
    with pytest.raises(ValueError, match="drive must be one of xy, rr, but is 'qubit'"):
        measure(reset_time_us=1, drive="qubit")
    measure(passes=2, reset_time_us=1, init_duration_ns=400)
    assert_counts_are_the_trains(tmp_path)
    assert config == CONFIG
    assert events == ["open"]
    qua["close"]()
    assert events == ["open", "close"]
    assert scripts[-2].replace("'", '"').count('play("readout", "rr", duration=100)') == 18
    assert not any("ERROR" in script or "NOT COMPLETE" in script for script in scripts)


def test_laboneq_measures_the_train_with_the_labs_names(tmp_path, lab, virtual_instruments, write_station):
    """The drive is modulated in software, so that the vendor's own sign of the upper sideband is rendered."""
    lq = pytest.importorskip("laboneq.simple")
    descriptor = Path(zurich.__file__).with_name("rehearsal_setup.yaml").read_text()
    setup = lq.DeviceSetup.from_descriptor(descriptor.replace("q0/", "left/"))
    names = {role: f"left/{role}" for role in ("drive", "measure", "acquire")}
    for name in names.values():
        setup.logical_signal_by_uid(name).calibration = lq.SignalCalibration(
            oscillator=lq.Oscillator(frequency=25e6, modulation_type=lq.ModulationType.SOFTWARE),
            local_oscillator=lq.Oscillator(frequency=6e9),
        )
    station = write_station(virtual_instruments, qubit={"reset_time_us": 1, "readout_amplitude": 0.2})
    export([TRAIN], "laboneq", tmp_path, station=station, elements=names)
    counts, script = modules(tmp_path, "laboneq")
    qubit, rng = lab.LabFrameQubit(250e6, lo_hz=6e9, above_hz=25e6 + DETUNING_HZ), np.random.default_rng(0)
    session = lq.Session(setup, configure_logging=False)
    session.connect(do_emulation=True)

    def acquire(program, settings, shots):
        placeholders = script["acquire"](session, program, settings, shots)
        length = session.compiled_experiment.estimated_runtime / shots
        simulator = lq.OutputSimulator(session.compiled_experiment, max_simulation_length=length)
        drive, tone = (
            simulator.get_snippet(setup.logical_signal_by_uid(names[role]).physical_channel, 0, length).wave
            for role in ("drive", "measure")
        )
        reads = np.flatnonzero(np.diff((tone != 0).astype(int)) > 0)
        # LabOne Q's manual gives the signal as I cos ωt + Q sin ωt.
        waveforms = [np.trim_zeros(each.conj()) for each in np.split(drive, reads)[:-1]]
        return iq_shots(qubit, waveforms, NS / 2, len(placeholders), rng)

    counts["measure"](acquire, SHOTS, tmp_path / "counts.csv", passes=1)
    session.disconnect()
    assert_counts_are_the_trains(tmp_path)


@pytest.mark.parametrize("format", ["laboneq", "qua"])
def test_names_reach_no_code(tmp_path, format):
    export([TRAIN], format, tmp_path / "odd", elements={"drive": DRIVE})
    export([replace(TRAIN, name="plain")], format, tmp_path / "plain")
    odd, plain = (
        [path.read_bytes() for path in sorted((tmp_path / each).glob("*.py"))] for each in ("odd", "plain")
    )
    assert len(odd) == 2
    assert odd == plain
    assert json.loads((tmp_path / "odd/ccqns.settings.json").read_text())["drive"] == DRIVE


def test_counts_are_kept_when_an_acquisition_fails(tmp_path):
    export([TRAIN], "qua", tmp_path)
    counts = runpy.run_path(str(tmp_path / "ccqns_counts.py"))

    def acquire(program, settings, shots):
        points = np.tile([1.0 * (setting == ["z-", "z"]) for setting in program["settings"]], (shots, 1))
        return points if program["csv_name"] == "reference" else points[1:]

    with pytest.raises(RuntimeError, match="must return 25 × 18 shots"):
        counts["measure"](acquire, 100, tmp_path / "counts.csv", reset_time_us=1)
    assert sum(row.shots for row in read_measurements(tmp_path / "counts.csv").rows) == 6 * 25


@pytest.mark.parametrize(
    ("format", "sequence", "elements", "message"),
    [
        ("qua", TRAIN, {"driv": "xy"}, "Did you mean 'drive'"),
        ("qua", TRAIN, {"drive": ""}, "must have a name"),
        ("seqc", TRAIN, {"drive": "xy"}, "must be laboneq or qua"),
        ("laboneq", replace(TRAIN, name="reference"), None, "left for the calibration"),
        ("qua", replace(TRAIN, pulses=(Pulse(0, 9.0, 10 * NS),)), None, "within 200 MHz"),
    ],
)
def test_nothing_is_written_for_bad_input(tmp_path, format, sequence, elements, message):
    with pytest.raises(InputError, match=message):
        export([sequence], format, tmp_path / "out", elements=elements)
    assert not (tmp_path / "out").exists()
