"""DataFrames, xarray datasets and NumPy's numbers give what files and Python's numbers do."""

from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import (
    AnalysisOptions,
    Count,
    DecayPoint,
    DoubtfulResult,
    DriveLimits,
    InputError,
    Measurements,
    PulseSequence,
    analyze,
    analyze_decay,
    paper_sequences,
    principal_domain,
    read_decay,
    read_measurements,
    read_sequences,
    standard_sequence,
    write_sequences,
)
from ccqns_sim import Device, simulate

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")

TIMES = np.arange(1, 21) * 4.0
ECHO = pd.DataFrame({"pulses": 1, "total_us": TIMES, "coherence": np.exp(-TIMES / 20), "stderr": 0.01})
NUMBERS = [np.uint8, np.int16, np.uint32, np.uint64, np.float16, np.float32, np.longdouble, float, np.array]


@given(st.sampled_from(NUMBERS), st.integers(1, 255), st.floats(0, 1))
def test_counts_of_any_type(kind, shots, share):
    ones = round(share * shots)
    row = Count("a", "x+", "x", kind(shots), kind(ones))
    assert [type(each) for each in astuple(row)[3:5]] == [int, int]
    assert Measurements([row, row]).grid("a").mean[0, 0] == pytest.approx(1 - 2 * ones / shots)
    point = DecayPoint(kind(200), np.float32(0.5), shots=kind(shots), ones=kind(ones))
    assert repr(point) == repr(DecayPoint(200, 0.5, shots=shots, ones=ones))


@pytest.mark.parametrize("kind", [np.uint8, np.float32, float])
def test_arguments_of_any_type(kind):
    def made(number):
        train = standard_sequence(
            "cpmg",
            cycle=1e-6,
            order=number(2),
            repetitions=number(3),
            limits=DriveLimits(max_pulses=number(9)),
        )
        counts = simulate([train], Device(t1_us=number(5)), shots=number(200), seed=number(7))
        return (
            train,
            counts.rows,
            AnalysisOptions(budget=number(3)),
            principal_domain("zz", number(3)).points.tolist(),
        )

    assert repr(made(kind)) == repr(made(int))


def test_a_fraction_of_a_shot_is_refused():
    with pytest.raises(InputError, match=r"shots must be a whole number from 0, but is 10\.5"):
        simulate(paper_sequences(), Device(), shots=np.float32(10.5))


def test_decays_as_a_dataframe_and_as_a_dataset():
    expected = read_decay(ECHO)
    assert [(each.total * 1e6, each.coherence) for each in expected] == [
        pytest.approx(row) for row in zip(TIMES, ECHO["coherence"], strict=True)
    ]
    dataset = ECHO.rename(columns={"total_us": "total"}).set_index(["pulses", "total"]).to_xarray()
    dataset["total"].attrs["units"] = "microseconds"
    spans = ECHO.assign(total=pd.to_timedelta(TIMES, unit="us")).drop(columns="total_us")
    for same in (
        dataset,
        spans,
        ECHO.set_index("total_us"),
        ECHO.convert_dtypes(),
        ECHO.to_dict("list"),
        ECHO.to_records(),
    ):
        assert read_decay(same) == expected
    assert analyze_decay(ECHO).estimates["t2_echo_s"].value == pytest.approx(20e-6, rel=0.02)


def test_a_dataframe_is_checked_as_a_file_is():
    with pytest.raises(InputError, match="'total' must name its unit"):
        read_decay(ECHO.rename(columns={"total_us": "total"}))
    with pytest.raises(InputError, match="The DataFrame, row 3: stderr must be positive"):
        read_decay(ECHO.assign(stderr=np.where(TIMES == 16, -1, 0.01)))
    with pytest.warns(DoubtfulResult, match="name the column total_s"):
        read_decay(ECHO.assign(total_us=TIMES * 1e-9))
    with pytest.warns(DoubtfulResult, match="row 1: Empty or NaN rows are left out, 1 of 20"):
        assert len(read_decay(ECHO.assign(coherence=ECHO["coherence"].where(TIMES != 8)))) == 19
    for unit in ("ms", "ps"):
        dataset = xr.Dataset.from_dataframe(ECHO)
        dataset["total_us"].attrs["units"] = unit
        with pytest.raises(InputError, match=f"'total_us' must .*{unit}"):
            read_decay(dataset)


def test_tomography_as_dataframes(tmp_path):
    trains = [replace(each, name=f"#{each.name}, -x") for each in paper_sequences()[:2]]
    write_sequences(tmp_path / "sequences.csv", trains)
    table = pd.read_csv(tmp_path / "sequences.csv").assign(sequence=lambda rows: rows["sequence"].str[1:])
    trains = read_sequences(tmp_path / "sequences.csv")
    assert trains == read_sequences(table)
    counts = simulate(table, Device(noise=[{"kind": "white", "level_per_s": 2e4}]), shots=1e3, seed=1)
    frame = pd.DataFrame(counts.rows).astype({"ones": np.uint16})
    cube = frame.set_index(["sequence", "prepare", "measure"]).to_xarray()
    assert Measurements(frame).rows == counts.rows
    assert set(read_measurements(cube).rows) == set(counts.rows)
    assert analyze(table, frame).estimates == analyze(trains, counts).estimates


def test_nanoseconds_given_as_seconds_draw_a_warning():
    with pytest.warns(DoubtfulResult, match="Times must be in seconds"):
        result = analyze_decay([replace(each, total=each.total * 1e9) for each in read_decay(ECHO)])
    assert "Times must be in seconds, but one is 4000 s" in result.warnings[0]
    with pytest.warns(DoubtfulResult, match="one is 960 s"):
        simulate([PulseSequence("free", 960)], Device(), shots=0)


def test_other_objects_are_refused_by_name():
    with pytest.raises(InputError, match="a table or a list of DecayPoint, but hold a tuple"):
        analyze_decay([(1, 1e-6, 0.5)])
