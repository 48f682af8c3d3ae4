"""Records in any unit, with dates, and with stretches that measure nothing."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from ccqns_experiments.storage.folder import read_blocks
from ccqns_lab import (
    AnalysisOptions,
    DoubtfulResult,
    InputError,
    Measurements,
    analyze,
    analyze_decay,
    read_record,
)
from ccqns_lab.core.timed import FrequencyRecord, ShotRecord
from ccqns_lab.likelihoods.screening import failed_readings

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")

SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "min": 60, "hours": 3600, "days": 86400}
HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12, "rad/s": 1 / (2 * np.pi)}
QUARTERS = [0, 0.5, 1, 1.5]


def level(record, hertz):
    result = analyze_decay([], records=[record])
    value, stderr = result.model.spectrum_with_stderr(2 * np.pi * hertz)
    return value.real, stderr.real, " ".join(result.warnings)


@pytest.mark.parametrize(
    ("name", "truth", "said"),
    [
        ("record_clean.csv", 9.9e5, ""),
        ("record_ghz.csv", 9.9e5, ""),
        ("record_one_zero.csv", 9.9e5, "1 of 500 readings"),
        ("shots_clean.csv.gz", 9.2e7, ""),
        ("shots_fringe_lost.csv.gz", 9.2e7, "s to 12 s"),
    ],
)
def test_a_case_gives_its_level(data_dir, name, truth, said):
    value, stderr, warnings = level(data_dir / "cases" / name, 4)
    assert abs(value - truth) < 2 * stderr < truth
    assert said in warnings
    assert ("left out" in warnings) == bool(said)


def test_a_failed_reading_of_both_qubits_is_no_shared_noise(data_dir):
    records = [data_dir / f"cases/record_one_zero{ending}.csv" for ending in ("", "_q1")]
    result = analyze([], Measurements(()), AnalysisOptions(target="cross"), records=records)
    assert [check.figures["detected"] for check in result.checks if check.name == "shared_slow_noise"] == [0]


def test_the_cases_of_dates_and_of_held_phases(data_dir):
    assert np.diff(read_record(data_dir / "cases/record_iso.csv").times) == pytest.approx(1)
    with pytest.raises(InputError, match="steps every 100 shots through 4 values"):
        analyze_decay([], records=[data_dir / "cases/shots_blocks_of_100.csv.gz"])


@given(st.sampled_from(list(SECONDS)), st.sampled_from(list(HERTZ)), st.booleans(), st.integers(0, 9))
def test_no_unit_or_order_changes_a_record(tmp_path_factory, clock, unit, below, seed):
    times, hertz = np.random.default_rng(seed).permutation(20) * 0.5, 5e9 + 1e3 * np.arange(20)
    header = f"frequency,time\n{unit},{clock}" if below else f"Frequency ({unit}),Time [{clock}]"
    path, columns = (
        tmp_path_factory.mktemp("units") / "record.csv",
        [hertz / HERTZ[unit], times / SECONDS[clock]],
    )
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="", encoding="utf-8")
    record = read_record(path)
    assert record.times == pytest.approx(times)
    assert record.frequencies / (2 * np.pi) == pytest.approx(hertz, abs=1e-3)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M:%S",
        "%d-%b-%Y %X",
        None,
    ],
)
def test_dates_as_spreadsheets_write_them(saved, form):
    dates = pd.date_range("2026-03-12 23:59:50", periods=20, freq="s")
    frame = pd.DataFrame({"time": dates.strftime(form) if form else dates, "frequency_hz": np.arange(20)})
    assert np.diff(read_record(saved(frame.to_csv(index=False)) if form else frame).times) == pytest.approx(1)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (("1/2/2026 23:59", "1/3/2026 00:00"), "ambiguous"),
        (("2026-03-01 12:00Z", "2026-03-01 12:01"), "time zone"),
        (("2026-03-01 12:00", "2026-02-30 12:00"), "must be valid, but one is '2026-02-30"),
        (("2026-03-01 12:00", "17"), "all numbers or all dates"),
    ],
)
def test_dates_that_could_mislead_are_refused(saved, times, cause):
    with pytest.raises(InputError, match=cause):
        read_record(saved("time_s,frequency_hz\n" + "".join(f"{time},5\n" for time in times)))


def test_units_that_could_mislead_are_pointed_out(saved):
    with pytest.warns(DoubtfulResult, match="frequency_ghz"):
        read_record(saved("time_s,frequency_hz\n0,5.1000003\n1,5.1000008\n"))
    with pytest.warns(DoubtfulResult, match="millihertz"):
        assert read_record(saved("time_s,frequency (mHz)\n0,1000\n")).frequencies == pytest.approx(
            [2 * np.pi]
        )


def test_the_qubits_of_one_table_are_not_one_record(saved):
    with pytest.raises(InputError, match="must be of one qubit, but has q1, q2"):
        read_record(saved("time_s,frequency_hz,Qubit\n0,5e9,q1\n1,6e9,q2\n"))


def telegraph(random, up, down):
    dwells = np.column_stack([random.geometric(up, 999), random.geometric(down, 999)]).ravel()
    return np.repeat(np.arange(len(dwells)) % 2, dwells)[:2000]


SOUND = {
    "white": lambda random: random.normal(size=2000),
    "a walk": lambda random: np.cumsum(random.normal(size=2000)),
    "rounded": lambda random: np.round(0.4 * random.normal(size=2000)),
    "a fluctuator": lambda random: random.normal(size=2000) + 50 * telegraph(random, 0.02, 0.2),
    "a tone": lambda random: random.normal(size=2000) + 30 * np.cos(0.7 * np.arange(2000)),
}


@given(st.sampled_from(list(SOUND)), st.integers(0, 99))
def test_a_sound_record_loses_nothing(kind, seed):
    assert not failed_readings(SOUND[kind](np.random.default_rng(seed))).any()


@given(
    st.sampled_from(["spikes", "zeros", "a run of zeros", "garbage", "a lost lock", "stuck"]),
    st.integers(0, 99),
)
def test_failed_readings_are_found_and_few_others(kind, seed):
    random, index = np.random.default_rng(seed), np.arange(2000)
    values, run = 5e9 + 1e3 * random.normal(size=2000), (index > 700) & (index < 800)
    failed, wrong = {
        "spikes": (index % 199 == 0, values + 2e4),
        "zeros": (random.random(2000) < 0.6, 0),
        "a run of zeros": (run, 0),
        "garbage": (random.random(2000) < 0.05, random.uniform(4e9, 6e9, 2000)),
        "a lost lock": (run, random.uniform(4e9, 6e9, 2000)),
        "stuck": (run, values[700]),
    }[kind]
    found = failed_readings(np.where(failed, wrong, values))
    assert found[failed].all()
    assert found[~failed].mean() < 0.02


def test_a_lasting_jump_is_kept_and_named():
    hertz = np.random.default_rng(0).normal(0, 100, 500) + 1e6 * (np.arange(500) > 300)
    assert (
        "lasting jumps of up to 1e+06 Hz" in level(FrequencyRecord(np.arange(500), 2 * np.pi * hertz), 0.1)[2]
    )


def shots(phases, contrast=0.7, count=60_000):
    """A phase of 0.7 rad rms with a memory of 200 shots. Also its Re S̃⁽⁺⁾ at 0.5 Hz."""
    random, kept, wait = np.random.default_rng(1), np.exp(-1 / 200), 2e-6
    angle = lfilter([0.7 * np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=count))
    phases = np.pi * np.resize(phases, count)
    ones = random.random(count) < (0.95 - contrast * np.cos(angle - phases)) / 2
    truth = 0.49 * (1 - kept**2) * 1e-3 / abs(1 - kept * np.exp(1e-3j * np.pi)) ** 2 / (2 * wait) ** 2
    return ShotRecord(1e-3 * np.arange(count), [wait], phases, ones), truth


@pytest.mark.parametrize("held", [2, 5, 16])
def test_the_order_of_the_phases_is_read_from_the_shots(held):
    record, truth = shots(np.repeat(QUARTERS, held))
    value, stderr, warnings = level(record, 0.5)
    assert abs(value - truth) < 2.5 * stderr < truth
    assert ("each cycle gives one value" in warnings) == (held == 16)


@pytest.mark.parametrize(
    "lost", [lambda index: index % 2000 < 200, lambda index: index > 20_000], ids=["often", "mostly"]
)
def test_stretches_without_a_fringe_are_left_out(lost):
    record, truth = shots(QUARTERS, 0.7 * ~lost(np.arange(60_000)))
    value, stderr, warnings = level(record, 0.5)
    assert abs(value - truth) < 2.5 * stderr < truth
    assert "stretches with no fringe" in warnings


@pytest.mark.parametrize("cut", [0, 1, 3, 9, 20])
def test_a_block_that_is_cut_short_says_so(data_dir, tmp_path, cut):
    shutil.copytree(data_dir / "release_2/finished_auto/record", tmp_path / "record")
    path = tmp_path / "record/block0002.csv"
    whole = len(read_blocks(tmp_path)[1])
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1])[: -cut or None])
    with pytest.warns(DoubtfulResult, match="cut short"):
        assert 0 < whole - len(read_blocks(tmp_path)[1]) < 4
