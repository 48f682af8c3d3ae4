"""Counts may say when they were measured."""

import pytest

from ccqns_lab import Count, DoubtfulResult, Measurements, PairCount, read_measurements
from ccqns_lab.io.counts import append_counts, write_measurements


@pytest.mark.parametrize(
    "row",
    [
        Count("a", "x+", "x", 10, 3, time_s=1.7e9 + 0.25),
        PairCount("a", "x+x+", "xx", 10, 3, 2, 1, time_s=0.5),
    ],
)
def test_a_time_is_stored_and_read_back(tmp_path, row):
    write_measurements(tmp_path / "counts.csv", Measurements([row]))
    (read,) = read_measurements(tmp_path / "counts.csv").rows
    assert (read, read.time_s) == (row, row.time_s)


def test_timed_rows_join_a_table_without_times_under_one_more_header(tmp_path):
    for time in (None, 1.0, 2.0):
        append_counts(tmp_path / "counts.csv", [Count("a", "x+", "x", 10, 3, time_s=time)])
    assert [row.time_s for row in read_measurements(tmp_path / "counts.csv").rows] == [None, 1, 2]
    assert (tmp_path / "counts.csv").read_text(encoding="utf-8").count("sequence") == 2


def test_a_time_that_is_no_number_costs_no_shot(tmp_path):
    (path := tmp_path / "counts.csv").write_text(
        "sequence,prepare,measure,shots,ones,time_s\na,x+,x,10,3,noon\n", encoding="utf-8"
    )
    with pytest.warns(DoubtfulResult, match="order of the rows"):
        assert read_measurements(path).rows == (Count("a", "x+", "x", 10, 3),)
