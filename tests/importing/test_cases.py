"""Small files that release 0.2 misread. The first line of each, or an attribute, gives its right answer."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from ccqns_lab import read_decay


@pytest.fixture
def run(ccqns, data_dir):
    """Imports a case if it has flags, and analyses it. Gives the summary and all that was printed."""

    def call(name, flags=None):
        shutil.copy(data_dir / "cases" / name, name)
        imported = ""
        if flags is not None:
            code, imported = ccqns(f"import {name} {flags} --out table.csv")
            assert code == 0, imported
        code, said = ccqns(f"analyze --decay {name if flags is None else 'table.csv'} --out result")
        assert code == 0, said
        return json.loads(Path("result/summary.json").read_text(encoding="utf-8")), imported + said

    return call


T1 = "--time-unit us --family t1"
CONTRAST = "--time x --signal y --stderr yerr --time-unit ms --family ramsey --decays-to-zero"


@pytest.mark.parametrize(
    ("name", "flags", "key", "truth"),
    [
        ("pooled_qubits.nc", "--family echo --where qubit=q1", "t2_echo_s", 10e-6),
        ("pooled_qubits.nc", "--family echo --dataset q21", "t2_echo_s", 60e-6),
        ("two_qubits.nc", "--family echo --where qubit=q1", "t2_echo_s", 10e-6),
        ("offgrid.nc", "", "t2_echo_s", 20e-6),
        ("offgrid.nc", "--where flux=0.1", "t2_echo_s", 20e-6),
        ("parallel_data.json", "--family t1 --dataset q1", "t1_s", 20e-6),
        ("parallel_data.json", "--family t1 --where qubit=3", "t1_s", 80e-6),
        ("broken_off.npz", "--time delay_us --signal v --family echo", "t2_echo_s", 20e-6),
        ("ramsey_gives_echo.csv", None, "t2_star_s", 50e-6),
        ("weak_second_fringe.csv", None, "fringe_hz", 50e3),
        ("weak_second_fringe.csv", None, "fringe_2_hz", 400e3),
        ("echo_train.csv", None, "t2_cpmg_train_s", 0.1),
        ("echo_train.csv", "--time total_ms --signal signal --spacing-ns 1e6", "t2_cpmg_train_s", 0.1),
        ("echo_train.csv", "--pulses pulses --signal signal --spacing-ns 1e6", "t2_cpmg_train_s", 0.1),
        ("spin_lock_time.csv", None, "t1_rho_s", 15e-6),
        ("contrast_curve.csv", CONTRAST, "t2_star_s", 2.4e-3),
        (
            "clock_cycles.csv",
            "--time taus --signal I --time-unit ns --time-scale 4 --family t1",
            "t1_s",
            4e-6,
        ),
        ("calibration_one_channel.csv", f"--time t_us --signal v {T1} --calibration-points 4", "t1_s", 18e-6),
        ("qick_avgi_avgq.h5", T1, "t1_s", 12e-6),
    ],
)
def test_a_case_gives_its_answer(run, name, flags, key, truth):
    summary, _ = run(name, flags)
    found, error = summary["estimates"][key], summary["estimates"][f"{key}_stderr"]
    assert (summary["status"], summary["lines"], summary["predicted"]) == ("converged", [], [])
    assert abs(found - truth) < 3 * error < truth


def test_a_chip_goes_on_as_a_column_and_is_never_one_spectrum(ccqns, data_dir):
    code, said = ccqns(f"import '{data_dir / 'cases/pooled_qubits.nc'}' --family echo --out chip.csv")
    assert (code, len(read_decay("chip.csv"))) == (0, 21 * 60)
    assert "--where qubit=q1" in said
    code, said = ccqns("analyze --decay chip.csv --out result")
    assert code == 2
    assert "21 values of 'qubit'" in said
    assert "qbit'. Did you mean 'qubit'?" in ccqns("analyze --decay chip.csv --where qbit=q1 --out result")[1]
    assert "but its values are q1, q2" in ccqns("analyze --decay chip.csv --where qubit=q0 --out result")[1]


def test_the_unfilled_rows_are_counted(run):
    assert "15 of 40 points" in run("broken_off.npz", "--time delay_us --signal v --family echo")[1]


@pytest.mark.parametrize("name", ["ramsey_gives_echo.csv", "short_ramsey.csv"])
def test_ramsey_alone_gives_no_echo_time(run, name):
    summary, said = run(name)
    assert "t2_echo_s" not in summary["estimates"]
    assert ("t2_star_s" in summary["estimates"]) != ("T2* is not given" in said and "ends before" in said)


def test_noise_alone_gives_no_time(run):
    summary, said = run("only_noise.csv")
    assert (summary["status"], summary["estimates"]) == ("inconsistent", {})
    assert "no signal" in said


def test_revivals_list_their_line_and_their_own_decay(run):
    summary, _ = run("revival_no_line.csv")
    assert [line["center_hz"] for line in summary["lines"]] == pytest.approx([51e3], rel=0.02)
    estimates = summary["estimates"]
    assert abs(estimates["t2_echo_envelope_s"] - 70e-6) < 2 * estimates["t2_echo_envelope_s_stderr"] < 50e-6


@pytest.mark.parametrize("name", ["eseem_false_lines.csv.gz", "eseem_crash.csv.gz"])
def test_no_line_lies_above_the_modulation_and_a_missing_dead_time_is_named(run, name):
    summary, said = run(name)
    assert 0 < max(line["center_hz"] for line in summary["lines"]) < 30e6
    assert summary["estimates"]["t2_echo_envelope_s"] == pytest.approx(3e-6, rel=0.15)
    assert "--time-offset-ns" in said


def test_an_offset_applies_to_our_own_table(ccqns, data_dir):
    path = data_dir / "cases/eseem_false_lines.csv.gz"
    assert ccqns(f"import '{path}' --time-offset-ns 400 --out table.csv")[0] == 0
    assert [point.total for point in read_decay("table.csv")[:2]] == pytest.approx([400e-9, 416e-9])


def test_calibration_points_in_one_channel_are_pointed_out(run):
    summary, said = run("calibration_one_channel.csv", "--time t_us --signal v --family t1")
    assert summary["status"] == "inconsistent"
    assert "--calibration-points" in said


def test_the_command_for_qick_names_both_quadratures(ccqns, data_dir):
    said = ccqns(f"import '{data_dir / 'cases/qick_avgi_avgq.h5'}' --out table.csv")[1]
    assert "--signal avgi --quadrature avgq --time-unit UNIT" in said.splitlines()[-1]


@pytest.mark.parametrize("delimiter", " ,;\t")
def test_a_first_row_of_0_and_1_is_a_point(ccqns, data_dir, delimiter):
    Path("scan.txt").write_text((data_dir / "cases/first_row_0_1.txt").read_text().replace(" ", delimiter))
    assert (
        ccqns("import scan.txt --time column1 --signal column2 --time-unit ns --family t1 --out t.csv")[0]
        == 0
    )
    expected = [math.exp(-index / 4) for index in range(9)]
    assert [point.value for point in read_decay("t.csv")] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("command", ["import", "analyze --decay"])
def test_a_table_of_too_many_columns_is_refused(ccqns, data_dir, command):
    code, said = ccqns(f"{command} '{data_dir / 'cases/wide_table.csv.gz'}' --out out")
    assert code == 2
    assert "at most 1,000 columns, but has 6,000" in said


MEASURED = Path(__file__).parents[3] / "shared" / "measured" / "tergite"
needs_measured = pytest.mark.skipif(not MEASURED.is_dir(), reason="Other people's data are not shipped.")


@needs_measured
def test_one_import_takes_the_five_t1_files_of_ten_qubits(ccqns):
    """Exponential fits to tergite-autocalibration's fc8_workshop_run_16-24, by file and qubit, in µs."""
    plain = [
        [85, 72, 84, 81, 79, 65, 89, 34, 58, 79],
        [80, 76, 79, 88, 74, 61, 85, 28, 59, 79],
        [100, 79, 82, 83, 61, 74, 87, 28, 68, 77],
        [83, 81, 78, 84, 61, 71, 89, 31, 74, 77],
        [86, 74, 83, 84, 60, 61, 87, 27, 59, 72],
    ]
    files = " ".join(f"'{MEASURED}/dataset_T1_{number}.hdf5'" for number in range(5))
    assert ccqns(f"import {files} --out chip.csv")[0] == 0
    for qubit, expected in enumerate(1e-6 * np.transpose(plain), 16):
        assert ccqns(f"analyze --decay chip.csv --where qubit=q{qubit} --out result")[0] == 0
        estimates = json.loads(Path("result/summary.json").read_text(encoding="utf-8"))["estimates"]
        for number, time in enumerate(expected):
            key = f"t1_dataset_T1_{number}_s"
            assert abs(estimates[key] - time) < 0.1 * time + 2 * estimates[f"{key}_stderr"]


@needs_measured
@pytest.mark.parametrize(("qubit", "fringe"), [("q16", 129.1e3), ("q23", 51.5e3)])
def test_measured_fringes(ccqns, qubit, fringe):
    assert ccqns(f"analyze --decay '{MEASURED}/dataset_T2_0.hdf5' --where qubit={qubit} --out result")[0] == 0
    estimates = json.loads(Path("result/summary.json").read_text(encoding="utf-8"))["estimates"]
    assert estimates["fringe_hz"] == pytest.approx(fringe, rel=0.02)
    assert "t2_echo_s" not in estimates
