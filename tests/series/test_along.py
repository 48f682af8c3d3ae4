import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ccqns_lab import InputError, analyze_series


def test_a_night_gives_its_files_and_a_failed_curve_costs_its_own_row(sets, ccqns):
    table = sets.night(np.random.default_rng(1), 30, 18)
    table.loc[table.time_s == 300, "ones"] = 100
    table.sample(frac=1, random_state=1).to_csv("night.csv", index=False)
    done = ccqns("analyze", "--decay", "night.csv", "--along", "time_s", "--out", "out")
    assert done.exit_code == 0, done.output
    series, summary = pd.read_csv("out/series.csv"), json.loads(Path("out/summary.json").read_text())
    assert list(series) == ["time_s", "quantity", "value", "stderr"]
    assert series.time_s.tolist() == [60 * k for k in range(30) if k != 5]
    assert [own["at"] for own in summary["failed"]] == [300]
    (event,) = summary["events"]
    assert (event["at"], event["quantity"]) == (1080, "t1_s")
    assert (event["before"], event["after"]) == pytest.approx((60e-6, 30e-6), rel=0.05)
    assert Path("out/report.html").read_text(encoding="utf-8").count("<img") >= 3


@pytest.mark.parametrize(
    ("column", "message"),
    [("tme_s", "Did you mean 'time_s'"), ("power", "is constant, at 3"), ("mood", "holds 'good'")],
)
def test_a_column_that_cannot_be_followed_is_named(sets, column, message):
    table = sets.night(np.random.default_rng(2), 4).assign(power=3, mood=np.repeat(["good", "bad"], 40))
    with pytest.raises(InputError, match=message):
        analyze_series(table, column)


def test_files_are_repeats_and_qubits_stay_apart(sets, ccqns, no_plots):
    rng = np.random.default_rng(3)
    for number, t1 in enumerate([80e-6, 80e-6, 50e-6, 50e-6]):
        table = sets.relaxation(rng, np.array([t1, 60e-6]), 2000, qubit=np.array(["=q1", "<b>q2"]))
        table.to_csv(f"t1_{number}.csv", index=False)
    done = ccqns("analyze", "--decay", *sorted(Path().glob("t1_*")), "--along", "file", "--out", "out")
    assert done.exit_code == 0, done.output
    summary = json.loads(Path("out/summary.json").read_text())
    assert {own["qubit"]: own["changes"] for own in summary["series"]} == {"=q1": True, "<b>q2": False}
    assert [(own["qubit"], own["at"]) for own in summary["events"]] == [("=q1", "t1_2")]
    assert ",=q1" not in Path("out/series.csv").read_text()
    assert "<b>q2" not in Path("out/report.html").read_text(encoding="utf-8")
    assert ccqns("analyze", "out", "--along", "qubit").exit_code == 0
    assert pd.read_csv("out/series.csv").value[1] == pytest.approx(60e-6, rel=0.03)


def test_sharing_the_levels_narrows_the_errors_and_a_jump_of_the_readout_is_none_of_t1(sets):
    rng, t1, delays = np.random.default_rng(4), 60e-6, np.linspace(1e-6, 120e-6, 20)
    left = np.tile(np.exp(-delays / t1), (40, 1))
    halves = (
        sets.curves(rng, "t1", delays, left, 1000, errors, time_s=start + np.arange(40))
        for start, errors in ((0, (0.02, 0.03)), (40, (0.1, 0.15)))
    )
    result = analyze_series(pd.concat(halves), "time_s")
    trace = result.courses[0].trace
    assert not result.events
    assert np.std((trace.value - t1) / trace.stderr) == pytest.approx(1, abs=0.3)
    columns = np.column_stack([np.ones(20), left[0], 0.95 * left[0] * delays / t1])
    ones = 0.02 + 0.95 * left[0]
    alone = np.linalg.inv(columns.T * 1000 / (ones * (1 - ones)) @ columns)[2, 2] ** 0.5
    assert trace.value[:40].std() / t1 < 0.7 * alone


def test_rows_with_their_own_times_make_curves(sets):
    table = sets.night(np.random.default_rng(5), 12, 6).assign(time_s=np.arange(240.0))
    result = analyze_series(table, "time_s")
    assert result.courses[0].trace.at.tolist() == [9.5 + 20 * k for k in range(12)]
    assert [event.at for event in result.events] == [129.5]


def test_working_points_that_take_turns_are_no_jumps(sets):
    t1, flux = np.tile([60e-6, 25e-6], 8), np.tile([0.0, 0.1], 8)
    table = sets.relaxation(np.random.default_rng(6), t1, time_s=np.arange(16), flux_phi0=flux)
    result = analyze_series(table, "time_s")
    assert not result.events
    assert [own.mean.value for own in result.courses] == pytest.approx([60e-6, 25e-6], rel=0.06)


def test_a_ramsey_fringe_is_followed(sets):
    delays, hertz = np.linspace(0, 40e-6, 50), np.repeat([2e5, 2.1e5], 6)
    left = np.exp(-delays / 20e-6) * np.cos(2 * np.pi * hertz[:, None] * delays)
    table = sets.curves(np.random.default_rng(7), "ramsey", delays, left, 500, time_s=np.arange(12))
    result = analyze_series(table, "time_s")
    ((at, quantity, before, after, _),) = result.events
    assert (at, quantity) == (6, "fringe_hz")
    assert (before.value, after.value) == pytest.approx((2e5, 2.1e5), rel=0.005)
    assert result.estimates["t2_star_s"].value == pytest.approx(20e-6, rel=0.08)


def test_defects_are_measured_and_avoided_and_one_bad_point_is_none(sets):
    rng, hertz = np.random.default_rng(8), np.linspace(4.8e9, 4.9e9, 101)
    truth = np.array([[4.82e9, 1e5, 4e6], [4.87e9, 1.5e5, 5e6]])
    (centre, g, gamma), omega = truth.T * [[2 * np.pi], [2 * np.pi], [np.pi]], 2 * np.pi * hertz[:, None]
    rates = 1 / 60e-6 + (2 * g**2 * gamma / (gamma**2 + (omega - centre) ** 2)).sum(axis=1)
    rates[45] *= 2
    (found,) = analyze_series(sets.relaxation(rng, 1 / rates, 1000, qubit_hz=hertz), "qubit_hz").findings
    values, errors = np.transpose(
        [[(own.value, own.stderr) for own in one] for one in found.defects], (2, 0, 1)
    )
    assert (np.abs(values - truth) < 4 * errors).all()
    assert values == pytest.approx(truth, rel=0.15)
    assert np.abs(found.parking[0][0] - truth[:, 0]).min() > 15e6
    assert "one point alone at 4845" in " ".join(found.warnings)


def test_flux_noise_and_the_sweet_spot(sets):
    table = sets.flux_sweep(np.random.default_rng(9), 3.0, 0.03)
    estimates = analyze_series(table, "flux_phi0").estimates
    assert estimates["flux_noise_uphi0"].value == pytest.approx(3.0, rel=0.04)
    assert estimates["sweet_spot_phi0"].value == pytest.approx(0.03, abs=1e-4)
    without = analyze_series(table.drop(columns="qubit_hz"), "flux_phi0")
    assert "flux_noise_uphi0" not in without.estimates
    assert "qubit_hz" in " ".join(without.warnings)
    assert without.estimates["sweet_spot_phi0"].value == pytest.approx(0.03, abs=0.01)


def test_a_users_own_series_file_is_not_overwritten(sets, ccqns):
    sets.night(np.random.default_rng(10), 3).to_csv("series.csv", index=False)
    done = ccqns("analyze", "--decay", "series.csv", "--along", "time_s", "--out", ".")
    assert (done.exit_code, len(pd.read_csv("series.csv"))) == (2, 60)


def test_only_curves_of_another_shape_are_doubted(sets):
    rng, delays = np.random.default_rng(11), np.linspace(0, 240e-6, 60)
    left = np.tile(np.exp(-delays / 60e-6), (12, 1))
    left[3] *= np.cos(np.pi * delays / 70e-6) ** 2
    table = sets.curves(rng, "t1", delays, left, 200, time_s=np.arange(12))
    result = analyze_series(table.assign(signal=-table.ones).drop(columns=["shots", "ones"]), "time_s")
    assert "1 of the 12 curves of t1_s depart" in " ".join(result.warnings)
