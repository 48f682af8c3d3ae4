"""What we write reads back, stays text in a spreadsheet, and survives a failed write."""

import csv
import errno
import os
import unicodedata
from dataclasses import replace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Expectation, Measurements
from ccqns_lab.io.counts import append_counts, read_measurements, write_measurements
from ccqns_lab.io.decay import read_decay, write_decay
from ccqns_lab.io.sequences import (
    paper_sequences,
    read_requests,
    read_sequences,
    write_requests,
    write_sequences,
)

pytestmark = pytest.mark.filterwarnings("error")

NAMES = (
    st.text(st.sampled_from("=+-@#'\",;|\t\n aé1/\\<$回"), min_size=1, max_size=8)
    .map(lambda name: unicodedata.normalize("NFC", name).strip())
    .filter(bool)
)


@given(NAMES)
@example('=HYPERLINK("a","b")')
@example("'=1+1")
@example("a;=1+1")
@example("run #2")
@example("a,b\n# c")
@example("total")
@example("sequence")
def test_any_name_reads_back_and_is_no_formula(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("names")
    sequences = [PulseSequence("first", 1e-6), PulseSequence(name, 1e-6)]
    rows = tuple(Count(each.name, "x-", "x", 10, 1) for each in sequences)
    write_sequences(folder / "sequences.csv", sequences)
    append_counts(folder / "counts.csv", rows)
    assert read_sequences(folder / "sequences.csv") == sequences
    assert read_measurements(folder / "counts.csv").rows == rows
    for delimiter in ",;\t":
        with (folder / "counts.csv").open(encoding="utf-8", newline="") as stream:
            cells = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
        assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)


@given(
    st.floats(1e-8, 1e-2),
    st.lists(
        st.tuples(st.floats(0, 0.5), st.floats(-7, 7), st.floats(1e-3, 0.5), st.floats(-4, 4)), max_size=3
    ),
)
def test_sequences_change_by_rounding_alone_and_only_once(tmp_path_factory, cycle, shapes):
    path = tmp_path_factory.mktemp("trip") / "sequences.csv"
    pulses = tuple(
        Pulse(round(at, 3) * cycle, area, width * cycle, phase) for at, area, width, phase in shapes
    )
    write_sequences(path, [PulseSequence("a", cycle, 3, pulses, 0.3)])
    (once,) = read_sequences(path)
    for written, read in zip(pulses, once.pulses, strict=True):
        assert vars(read) == pytest.approx(vars(written), rel=1e-13, abs=1e-300)
    write_sequences(path, [once])
    assert read_sequences(path) == [once]


def test_two_sequences_of_one_name_are_not_merged(tmp_path):
    with pytest.raises(InputError, match="2 are named 'a'"):
        write_sequences(tmp_path / "sequences.csv", [PulseSequence("a", 1e-6)] * 2)


@pytest.mark.parametrize("with_header", [True, False])
@pytest.mark.parametrize(
    "own",
    [
        "sequence,cycle_ns,repetitions,phi_r_pi,start_ns,area_pi,width_ns,phase_pi\nown,500,1,0,,,,\n",
        "sequence,cycle_ns,repetitions,start_ns,area_pi,width_ns\nown,500,1,,,\n",
        "cycle_us;sequence;repetitions;start_us;area_pi;width_us\n0,5;own;1;;;\n",
    ],
)
def test_next_sequences_can_be_appended_to_any_table(saved, tmp_path, own, with_header):
    requests = [Request(replace(paper_sequences()[4], name="next1_1"), 2500)]
    write_requests(tmp_path / "next.csv", requests)
    lines = (tmp_path / "next.csv").read_text().splitlines(keepends=True)
    joined = saved(own + "".join(lines if with_header else lines[1:]))
    assert read_sequences(joined) == [PulseSequence("own", 500e-9), requests[0].sequence]
    assert read_requests(tmp_path / "next.csv") == requests


def test_expectations_and_decays_read_back(tmp_path):
    rows = (Expectation("a", "x+", "x", -0.25, 1e-3), Expectation("a", "x+", "y", 1.0))
    points = [DecayPoint(8, 1.5e-6, -0.1, None, 24e-9, "xy8"), DecayPoint(0, 0.0, 1.0, 0.02)]
    write_measurements(tmp_path / "expectations.csv", Measurements(rows))
    write_decay(tmp_path / "decay.csv", points)
    assert read_measurements(tmp_path / "expectations.csv").rows == rows
    assert read_decay(tmp_path / "decay.csv") == points


def test_a_full_disk_leaves_the_earlier_counts_whole(tmp_path, monkeypatch):
    path, batch = tmp_path / "counts.csv", (Count("a", "x+", "x", 10**12, 10**12 - 1),)
    append_counts(path, batch)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space.*counts\.csv"):
            append_counts(path, batch)
    assert list(tmp_path.iterdir()) == [path]
    append_counts(path, batch)
    assert read_measurements(path).rows == batch * 2


def test_counts_are_appended_to_a_file_that_a_spreadsheet_saved(saved):
    path = saved("ones\tshots\tmeasure\tprepare\tsequence\r\n1\t10\tx\tx+\ta".encode("utf-16"))
    append_counts(path, [Count("a", "y+", "y", 20, 2)])
    assert read_measurements(path).rows == (Count("a", "x+", "x", 10, 1), Count("a", "y+", "y", 20, 2))
