"""Stored results are read back whole, drawn, compared and diagnosed, and none is overwritten."""

import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from ccqns_experiments.cli import main
from ccqns_experiments.report.page import write_report
from ccqns_lab import DecayPoint, InputError, analyze_decay, compare, plot_result, read_result
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.io.results import write_result

DATA = Path(__file__).parents[1] / "data"
RELEASED = [
    "release_1/finished",
    "release_1/decay",
    *(f"release_2/finished_{k}" for k in ("auto", "axes", "cross")),
]


def analysed(rate, seed, pulses=(1, 4, 16)):
    random = np.random.default_rng(seed)
    return analyze_decay(
        [
            DecayPoint(count, time, np.exp(-(rate + 5e3) * time) + 0.003 * random.standard_normal(), 0.003)
            for count in pulses
            for time in np.linspace(4e-6, 80e-6, 16)
        ],
        t1=100e-6,
    )


@pytest.fixture(scope="module")
def result():
    return analysed(3e4, 0)


def test_a_result_is_read_back_whole(result, tmp_path):
    write_result(tmp_path, result)
    back = read_result(tmp_path)
    assert result.diagnostics
    np.testing.assert_equal(*(asdict(replace(own, model=None)) for own in (back, result)))
    assert back.model.t2() == result.model.t2()


def test_details_of_another_summary_are_not_taken(result, tmp_path):
    write_result(tmp_path, result)
    shutil.copytree(DATA / "release_1/decay", tmp_path, dirs_exist_ok=True)
    assert read_result(tmp_path).diagnostics == ()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_folder_is_read(name):
    result, summary = read_result(DATA / name), json.loads((DATA / name / "summary.json").read_text("utf-8"))
    rows = (DATA / name / "spectrum.csv").read_text("utf-8").splitlines()[1:]
    assert sum(len(own.value) for own in result.spectra) == sum("upper_bound" not in row for row in rows)
    assert 2 * len(result.estimates) == len(summary["estimates"])
    for own in result.qubits or [result]:
        assert not compare(own, own).changed


def test_a_plot_draws_on_the_users_axes(result):
    own, other = Figure().subplots(1, 2)
    assert plot_result(result, ax=own) is own
    assert (bool(own.lines), bool(other.lines)) == (True, False)
    with pytest.raises(InputError, match="re_s_plus"):
        plot_result(result, "spectrum")


def test_a_fifth_less_noise_is_a_change_and_other_sequences_are_not(result):
    assert not compare(result, analysed(3.05e4, 1, pulses=(2, 8))).changed
    found = compare(result, analysed(2.4e4, 2, pulses=(2, 8)))
    assert found.changed
    assert np.median([band.ratio.value for band in found.bands]) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(("size", "gone", "new"), [(10, "lost", "gained"), (0.5, "unseen", "unseen")])
def test_a_line_is_lost_only_if_it_would_have_shown(result, size, gone, new):
    spectrum, center = result.spectrum(), 1e6
    weight = size * np.interp(center, spectrum.omega, spectrum.weakest_line)
    line = Line(Estimate(center, 1e2), Estimate(1e3, 1e2), Estimate(1.0, 0.1), Estimate(weight, weight / 20))
    lined = replace(result, lines=(line,))
    assert [compare(*pair).lines[0].state for pair in ((lined, result), (result, lined))] == [gone, new]


def test_the_commands_overwrite_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run = Path(shutil.copytree(DATA / "release_1/decay", "run"))
    write_report(run, read_result(run))
    Path("facts.toml").write_text("flux_slope_hz = 1e9")
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    for line in (
        "diagnose run --out sources",
        "compare run run --out same",
        "export run --format pauli --idle-us 1 --out idle.json",
        "export run --format svg --out plots",
    ):
        assert main(line.split()) == 0
    for line, cause in (
        ("compare run run --out run", "overwrite"),
        ("compare run run --out sources", "overwrite"),
        ("diagnose run --out same", "overwrite"),
        ("export run --format markov --out run/model.json", "overwrite"),
        ("export run --format device --idle-us 1 --out twin.toml", "--idle-us"),
        ("export run --format pauli --gate x --out x.json", "--gate-ns"),
        ("export --format device --out twin.toml", "RUN_DIR"),
        ("export --format q1asm --out programs", "--sequences"),
    ):
        assert main(line.split()) == 2
        assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in run.glob("*.*")} == before
    assert json.loads(Path("same/comparison.json").read_text())["changed"] is False
    assert "<svg" in Path("plots/re_s_plus.svg").read_text("utf-8")

    assert main(["diagnose", "run"]) == main(["diagnose", "run", "--facts", "facts.toml"]) == 0
    assert (run / "diagnosis.1.json").read_text() == Path("sources/diagnosis.json").read_text()
    page = (run / "report.html").read_text("utf-8")
    assert page.count("<h2>What limits this qubit") == 1
    assert page.index("<h2>What limits this qubit") < page.index("<h2>Spectrum")
