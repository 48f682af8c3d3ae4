"""Files as lab programs save them. QCoDeS and qiskit-experiments write theirs, and we imitate the others."""

import json
import math
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from qcodes.dataset import Measurement, connect, new_experiment
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1, T2Hahn, T2Ramsey

from ccqns_lab import DoubtfulResult, InputError, analyze_decay, import_decay, read_decay
from ccqns_sim import Device, SimulatedBackend

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")

MEASURED = Path(__file__).parents[3] / "shared" / "measured"
TIMES = np.linspace(0.2e-6, 60e-6, 40)
LEFT = {
    "t1": np.exp(-TIMES / 15e-6),
    "echo": np.exp(-TIMES / 12e-6),
    "ramsey": np.exp(-TIMES / 12e-6) * np.cos(8e5 * TIMES),
}
EXCITED = {"t1": LEFT["t1"], "echo": (1 - LEFT["echo"]) / 2, "ramsey": (1 + LEFT["ramsey"]) / 2}


def volts(excited, angle=1.0, noise=0.005, seed=0):
    scatter = np.random.default_rng(seed).normal(0, noise, (2, *np.shape(excited)))
    return 3e-3 * ((excited + scatter[0] + 1j * scatter[1]) * np.exp(1j * angle) - 0.4 + 0.1j)


def values(points):
    return np.array([point.value for point in points])


def follows(points, curve):
    """Whether the readings are a linear function of the curve, to within their noise."""
    return len(points) == len(curve) and abs(np.corrcoef(values(points), curve)[0, 1]) > 0.998


def within_errors(result, **truths):
    found = {key: result.estimates[key] for key in truths}
    return all(
        abs(each.value - truths[key]) < 3 * each.stderr < 0.3 * truths[key] for key, each in found.items()
    )


def quantify(name, readings, *, polar=False, times=TIMES, **coordinates):
    parts = [("Magnitude", "V", np.abs(readings)), ("Phase", "deg", np.angle(readings, deg=True))]
    parts = parts if polar else [("Voltage I", "V", readings.real), ("Voltage Q", "V", readings.imag)]
    variables = {
        f"y{k}": ("dim_0", y, {"long_name": label, "units": unit}) for k, (label, unit, y) in enumerate(parts)
    }
    delays = np.resize(np.append(times, times[-1] + np.arange(1, 5) * 1e-6), len(readings))
    x0 = ("dim_0", delays, {"name": "tau", "long_name": "Delay time", "units": "s"})
    return xr.Dataset(
        variables, {"x0": x0, **coordinates}, {"name": name, "tuid": "20210827-174946-357-70a986"}
    )


@given(
    st.sampled_from(list(LEFT)),
    st.floats(0, 7),
    st.booleans(),
    st.sampled_from([(), (0, 1), (0, 0, 1, 1)]),
    st.integers(0, 99),
)
def test_any_readout_axis_with_or_without_calibration_points(family, angle, polar, states, seed):
    points = import_decay(
        quantify(f"{family} q0", volts(np.append(EXCITED[family], states), angle, seed=seed), polar=polar)
    )
    assert [point.total for point in points] == pytest.approx(TIMES)
    assert {point.kind for point in points} == {family}
    assert follows(points, LEFT[family])
    if states:
        assert [point.coherence for point in points] == pytest.approx(LEFT[family], abs=0.06)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_analyze_takes_quantify_files_whatever_their_names(ccqns, engine):
    for number, (title, family) in enumerate([('"T1 at 4.715GHz"', "t1"), ("Echo at 4.715GHz", "echo")]):
        dataset = quantify(title, volts(EXCITED[family], seed=number), polar=True)
        dataset["y1"].attrs["units"] = '"deg"'
        dataset.to_netcdf(f"{number}.csv", engine=engine)
    assert ccqns("analyze --decay 0.csv --decay 1.csv --out result")[0] == 0
    estimates = json.loads(Path("result/summary.json").read_text())["estimates"]
    assert (estimates["t1_s"], estimates["t2_echo_s"]) == pytest.approx((15e-6, 12e-6), rel=0.05)
    assert len(read_decay("result/decay.csv")) == 2 * len(TIMES)


def test_a_quantify_sweep_that_was_broken_off_keeps_its_points():
    readings = volts(EXCITED["t1"])
    readings[12:] = np.nan
    with pytest.warns(DoubtfulResult, match="28 of 40"):
        assert follows(import_decay(quantify("T1", readings)), LEFT["t1"][:12])


def test_a_second_sweep_is_not_averaged_away():
    readings = volts(np.concatenate([EXCITED["t1"], EXCITED["t1"] ** 2]))
    dataset = quantify(
        "T1", readings, times=np.tile(TIMES, 2), x1=("dim_0", np.repeat([0.1, 0.2], 40), {"units": "V"})
    )
    result = analyze_decay(import_decay(dataset))
    assert within_errors(result, **{"t1_x1=0.1_s": 15e-6, "t1_x1=0.2_s": 7.5e-6})
    assert result.status == "inconsistent"
    assert any("differ in 'x1'" in warning for warning in result.warnings)
    assert follows(import_decay(dataset, where={"x1": 0.2}), LEFT["t1"] ** 2)


def test_a_phase_that_drifts_or_is_noise_is_named():
    steady = 1 + EXCITED["t1"] + np.random.default_rng(0).normal(0, 0.003, 40)
    with pytest.warns(DoubtfulResult, match="do not lie on one line"):
        import_decay(quantify("T1", steady * np.exp(3e4j * TIMES)))
    with pytest.warns(DoubtfulResult, match="magnitude alone"):
        assert follows(import_decay(quantify("T1", steady * np.exp(3e4j * TIMES), polar=True)), LEFT["t1"])
    phases = np.exp(1j * np.random.default_rng(1).uniform(0, 7, 40))
    with pytest.warns(DoubtfulResult, match="magnitude alone"):
        assert follows(
            import_decay(quantify("T1", steady * phases, polar=True), calibration_points=0), LEFT["t1"]
        )


def test_an_experiment_that_is_no_decay_is_not_taken_for_one():
    with pytest.raises(InputError, match="its title 'Rabi oscillation' does not say which"):
        import_decay(quantify("Rabi oscillation", volts(EXCITED["ramsey"])))


def save_qibocal(folder, qubits, action=None):
    folder.mkdir()
    arrays = {
        json.dumps(key): np.rec.fromarrays(list(own.values()), names=list(own)) for key, own in qubits.items()
    }
    np.savez(folder / "data.npz", **arrays)
    if action:
        (folder / "action.yml").write_text(action)
    return folder


@pytest.mark.parametrize(
    ("folder", "action", "family", "pulses"),
    [
        ("t1_signal-0", None, "t1", 0),
        ("t2-3", None, "ramsey", 0),
        ("spin_echo-0", None, "echo", 1),
        ("t1 check-0", "operation: cpmg\nparameters: {n: 6}", "cpmg", 6),
    ],
)
def test_qibocal_names_its_operation_beside_the_data(tmp_path, folder, action, family, pulses):
    fields = {"wait": TIMES * 1e9, "prob": EXCITED["echo"], "error": np.append(0, np.full(39, 0.01))}
    points = import_decay(save_qibocal(tmp_path / folder, {0: fields}, action))
    assert {(point.family, point.pulses) for point in points} == {(family, pulses)}
    assert [(point.total, point.stderr) for point in points[:2]] == [
        (pytest.approx(TIMES[0]), None),
        (pytest.approx(TIMES[1]), 0.01),
    ]


def test_qibocal_single_shots_of_magnitude_and_phase_on_two_qubits(tmp_path):
    def fields(excited):
        shots = volts(np.tile(excited, (100, 1)), noise=0.05)
        return {
            "wait": np.tile(TIMES * 1e9, (100, 1)),
            "signal": abs(shots),
            "phase": np.unwrap(np.arctan2(shots.real, shots.imag)),
        }

    path = save_qibocal(tmp_path / "t1_signal-0", {"A1": fields(LEFT["t1"] ** 3), "B4": fields(LEFT["t1"])})
    with pytest.raises(InputError, match="2 values of 'qubit': A1, B4"):
        analyze_decay(path)
    assert import_decay(path, where={"qubit": "B4"}) == import_decay(path, dataset="B4")
    assert follows(import_decay(path, dataset="B4"), LEFT["t1"])


def test_a_lone_qibocal_file_is_ramsey_only_if_it_shows_fringes(tmp_path):
    paths = {
        kind: save_qibocal(tmp_path / f"d{k}", {"B4": {"wait": TIMES * 1e9, "signal": volts(each).real}})
        for k, (kind, each) in enumerate(EXCITED.items())
    }
    with pytest.warns(DoubtfulResult, match="shows fringes"):
        assert import_decay(paths.pop("ramsey"))[0].kind == "ramsey"
    for path in paths.values():
        with pytest.raises(InputError, match="The family must be"):
            import_decay(path)


OLD_QUDI = """Saved Data from the class pulsed_measurement_logic on 01.02.2024 at 10h00m00s.

Parameters:
===========
alternating: {}

Data:
=====
Controlled variable(s)\t{}"""
NEW_QUDI = """[General]
timestamp=2025-01-02T03:04:05
column_headers='Tau (s);;Signal ()'

[Metadata]
alternating=True
generation parameters={'rabi_period': 4e-08, 'wait_time': 1e-06}
generation method parameters={'name': 'xy8_tau', 'xy8_order': 2, 'code': __import__('os').abort()}

---- END HEADER ----"""
SPACINGS = np.linspace(260e-9, 460e-9, 50)
DIP = 1 - 1.5 * np.exp(-(((SPACINGS - 364e-9) / 25e-9) ** 2))


def save_qudi(path, header, sign=1, columns=5):
    table = np.column_stack(
        [SPACINGS, 0.9 + sign * DIP / 10, 0.9 - sign * DIP / 10, *np.full((2, 50), [[3e-3], [4e-3]])]
    )
    np.savetxt(path, table[:, :columns], delimiter="\t", header=header, comments="#")
    return path


@pytest.mark.parametrize(("pulses", "sign"), [(6, 1), (8, -1)])
def test_qudi_scans_are_positive_whichever_projection_is_bright(ccqns, pulses, sign):
    save_qudi("scan.dat", OLD_QUDI.format(True, "Signal\tSignal2\tError\tError2"), sign)
    code, said = ccqns("analyze --decay scan.dat --out result")
    assert code == 2
    assert "ccqns import scan.dat --family FAMILY" in said
    assert ccqns(f"import scan.dat --family xy --pulses {pulses} --pulse-width-ns 12.85 --out t.csv")[0] == 0
    rows = [(each.total, each.coherence, each.stderr, each.pulse_width) for each in read_decay("t.csv")]
    assert np.array(rows) == pytest.approx(
        np.column_stack(np.broadcast_arrays(pulses * SPACINGS, DIP / 5, 5e-3, 12.85e-9))
    )


def test_qudi_core_states_its_sequence(tmp_path):
    points = read_decay(save_qudi(tmp_path / "scan.dat", NEW_QUDI))
    assert {(each.family, each.pulses, each.pulse_width) for each in points} == {("xy8", 16, 20e-9)}
    assert [each.total for each in points] == pytest.approx(16 * SPACINGS)


def test_a_third_qudi_column_is_an_error_unless_it_alternates(tmp_path):
    path = save_qudi(tmp_path / "scan.dat", OLD_QUDI.format(False, "Signal\tError"), columns=3)
    with pytest.warns(DoubtfulResult, match="each of the echo's two waits"):
        first = import_decay(path, family="echo")[0]
    assert (first.total, first.signal, first.stderr) == pytest.approx((520e-9, 1.0, 0.8))
    first = import_decay(save_qudi(path, OLD_QUDI.format(True, "Signal\tSignal2"), columns=3), family="t1")[0]
    assert (first.total, first.coherence, first.stderr) == (pytest.approx(260e-9), pytest.approx(0.2), None)


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    """A T1 as I and Q point by point in µs, an echo as complex arrays, and a spectroscopy."""
    path = tmp_path_factory.mktemp("qcodes") / "fridge #2.db"
    runs = {
        "T1": (
            "µs",
            "numeric",
            [
                {"delay": t * 1e6, "I": z.real, "Q": z.imag}
                for t, z in zip(TIMES, volts(EXCITED["t1"]), strict=True)
            ],
        ),
        "HahnEcho": ("s", "array", [{"delay": TIMES, "s21": volts(EXCITED["echo"], seed=1)}]),
        "resonator": ("Hz", "array", [{"frequency": TIMES * 1e14, "s21": volts(EXCITED["t1"])}]),
    }
    with closing(connect(path.with_name("draft.db"))) as connection:
        experiment = new_experiment("cooldown", "chip 7", conn=connection)
        for name, (unit, paramtype, rows) in runs.items():
            measurement, (swept, *measured) = Measurement(experiment, name=name), rows[0]
            measurement.register_custom_parameter(swept, unit=unit, paramtype=paramtype)
            for each in measured:
                measurement.register_custom_parameter(each, unit="V", setpoints=[swept], paramtype=paramtype)
            with measurement.run() as saver:
                for row in rows:
                    saver.add_result(*row.items())
            saver.dataset.export("netcdf", path=path.with_name(name))
    return path.with_name("draft.db").rename(path)


def test_a_qcodes_database_gives_t1_and_t2_and_stays_as_it_was(database):
    before = {path: path.read_bytes() for path in database.parent.glob("*.db*")}
    with pytest.warns(DoubtfulResult, match="only '1', '2'"):
        points = import_decay(database)
    assert within_errors(analyze_decay(points), t1_s=15e-6, t2_echo_s=12e-6)
    assert {path: path.read_bytes() for path in database.parent.glob("*.db*")} == before


@pytest.mark.parametrize(("run", "name", "family"), [(1, "T1", "t1"), (2, "HahnEcho", "echo")])
def test_a_qcodes_run_reads_as_its_netcdf_export(database, run, name, family):
    (exported,) = (database.parent / name).glob("*.nc")
    points = import_decay(database, dataset=run)
    assert follows(points, LEFT[family])
    assert points == import_decay(database, dataset=name)
    same = read_decay(exported)
    assert [(each.total, each.value) for each in same] == [
        pytest.approx((each.total, each.value)) for each in points
    ]


def test_a_qcodes_run_without_a_time_is_refused(database):
    with pytest.raises(InputError, match="but the file gives 'hz'"):
        import_decay(database, dataset=3, family="t1")


def encoded(path, data):
    path.write_text(json.dumps(data, cls=ExperimentEncoder))
    return path


def measured(experiment, backend):
    experiment.set_transpile_options(optimization_level=0, num_processes=1)
    return experiment.run(backend, analysis=None, backend_run=True, shots=4000).block_for_results()


def test_qiskit_experiments_give_t1_and_t2(tmp_path):
    """1/T2 = 1/(2·T1) + 2·level."""
    backend = SimulatedBackend(
        Device(t1_us=20, noise=[{"kind": "white", "level_per_s": 2.5e4}], read_0_given_1=0.05), seed=1
    )
    delays = TIMES[::2]
    experiments = [
        T1([0], delays),
        T2Hahn([0], delays),
        T2Hahn([0], delays, num_echoes=4),
        T2Ramsey([0], delays, osc_freq=5e4),
    ]
    tables = []
    for experiment in experiments:
        data = measured(experiment, backend)
        tables.append(read_decay(encoded(tmp_path / "data.json", data)))
        assert tables[-1] == import_decay(data)
    assert [(own[0].kind, own[0].pulses) for own in tables] == [
        ("t1", 0),
        ("echo", 1),
        ("cp", 4),
        ("ramsey", 0),
    ]
    result = analyze_decay([point for table in tables for point in table])
    assert within_errors(result, t1_s=20e-6, t2_echo_s=1 / 7.5e4, t2_star_s=1 / 7.5e4, fringe_hz=5e4)


def test_each_qubit_of_a_composite_experiment_has_its_own_bit(tmp_path):
    delays = TIMES[:4]
    parallel = ParallelExperiment([T1([0], delays[:3]), BatchExperiment([T2Hahn([1], delays, num_echoes=2)])])
    data = ExperimentData(parallel)
    counts = {2: {"00": 50, "01": 30, "10": 15, "11": 5}, 1: {"0": 93, "1": 7}}
    data.add_data(
        [{"counts": counts[each.num_clbits], "metadata": each.metadata} for each in parallel.circuits()]
    )
    for source in (data, encoded(tmp_path / "data.json", data)):
        qubits = [dict(point.coordinates)["qubit"] for point in import_decay(source)]
        assert qubits == ["q0"] * 3 + ["q1"] * 4
        assert [(each.kind, each.ones) for each in import_decay(source, dataset="q0")] == [("t1", 35)] * 3
        assert [(each.pulses, each.ones) for each in import_decay(source, dataset="q1")] == [(2, 20)] * 3 + [
            (2, 7)
        ]


def test_qiskit_iq_memory(tmp_path):
    data, shots = ExperimentData(T1([0], TIMES)), volts(np.tile(LEFT["t1"], (9, 1)), noise=0.01).T
    memories = np.stack([shots.real, shots.imag], axis=-1)[:, :, None]
    data.add_data(
        [
            {"memory": each, "meas_level": 1, "metadata": {"xval": t}}
            for t, each in zip(TIMES, memories, strict=True)
        ]
    )
    assert follows(read_decay(encoded(tmp_path / "data.json", data)), LEFT["t1"])


needs_measured = pytest.mark.skipif(not MEASURED.is_dir(), reason="Other people's data are not shipped.")


@needs_measured
def test_measured_transmons():
    trio = [point for name in LEFT for point in import_decay(MEASURED / f"quantify/{name}.hdf5")]
    published = {"t1_s": 7.716e-6, "t2_echo_s": 13.61e-6, "t2_star_s": 10.43e-6, "fringe_hz": 166.6e3}
    assert within_errors(analyze_decay(trio), **published)
    estimates = analyze_decay(import_decay(MEASURED / "qibocal/data.npz", family="ramsey")).estimates
    assert estimates["t2_star_s"].value == pytest.approx(2.63e-6, abs=2 * 0.22e-6)
    assert estimates["fringe_hz"].value == pytest.approx(1.259e6, rel=0.01)


@needs_measured
def test_measured_qudi_scans_dip_at_the_spin():
    for pulses in (8, 12):
        points = import_decay(MEASURED / f"qudi/XY{pulses}.dat", family="xy", pulses=pulses)
        assert math.isclose(min(points, key=lambda each: each.value).total / pulses, 364e-9, abs_tol=8.1e-9)
