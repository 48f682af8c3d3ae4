"""Impossible or ambiguous tables are refused with the file, the line and the cause."""

import io
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.decay import read_decay
from ccqns_lab.io.sequences import read_sequences

COUNTS = "sequence,prepare,measure,shots,ones\n\necho,x+,x,100,12\n"
SEQUENCES = "sequence,cycle_ns,repetitions,start_ns,area_pi,width_ns\n\necho,960,10,10,1,60\n"
DECAY = "pulses,total_ns,coherence,stderr,pulse_width_ns\n\n1,3300,0.9,0.1,20\n"


def refusal(read, path):
    with pytest.raises(InputError) as caught:
        read(path)
    assert str(caught.value).startswith(str(path))
    return str(caught.value).removeprefix(str(path))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("echo,x+,x,100,101", "ones must lie between 0 and shots (100), but is 101."),
        ("echo,x+,x,NaN,1", "shots must be a finite number, but is 'NaN'."),
        ("echo,x+,x,1e999,1", "shots must be a finite number"),
        ("echo,x+,x,10⁴,1", "shots must be a finite number"),
        ("echo,x+,x,100,0.12", "ones must be a whole number"),
        ("echo,x+,x,-100,0", "shots must be a whole number from 0"),
        ("echo,x+,x,100", "ones must be a finite number, but is empty."),
        ("echo,#NAME?,x,100,1", "prepare must be one of"),
        ("echo,x+,-x,100,1", "measure must be one of"),
        ("ecko,x+,x,100,1", "but is 'ecko'. Did you mean 'echo'?"),
        ("#REF!,x+,x,100,1", "but is '#REF!'"),
        ("echo,x+,x,10,000,12", "the header's 5 cells, but has 6."),
        ('echo,x+,x,"10,000",12', "shots is ambiguous: '10,000' can mean 10 or 10000."),
        ('echo,x+,x,100,"12\necho,x+,y,100,12', "quotation mark"),
    ],
)
def test_bad_counts(saved, row, cause):
    message = refusal(lambda path: read_measurements(path, sequences=["echo"]), saved(COUNTS + row))
    assert message.startswith(", line 4: ")
    assert cause in message


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("echo,960,10,100,1,-60", "width must be positive, but is -60 ns."),
        ("echo,960,10,901,1,60", "inside its cycle of 960 ns, but runs from 901 to 961 ns."),
        ("echo,961,10,100,1,60", "must agree on cycle, but this one has 961 and line 3 has 960."),
        ("echo,960,10,100,,60", "area_pi must be a finite number, but is empty."),
        ("echo,960,10,,,", "start_ns must be a finite number, but is empty."),
        ("Echo,960,10,500,1,60", "'echo' and 'Echo' may be one sequence or two."),
        ("other,960,0,10,1,60", "Repetitions must be a whole number from 1"),
        ("other,960,1e9,10,1,60", "repetitions must be at most 100,000"),
        ("reference,960,1,,,", "means no train at all"),
        (",960,10,500,1,60", "sequence must hold a name"),
    ],
)
def test_bad_sequences(saved, row, cause):
    message = refusal(read_sequences, saved(SEQUENCES + row))
    assert message.startswith(", line 4: ")
    assert cause in message


@pytest.mark.parametrize(
    ("content", "start"),
    [
        ("", ": The file is empty."),
        ("1,2,3", ": A table of decay data must have the header pulses,total_ns,coherence"),
        (b"\xd0\xcf\x11\xe0\x01\x02", ": The file must be text"),
        (b"PK\x03\x04 cut short", ": The file must be text or an xlsx workbook"),
        ("pulses,total_ns,coherence", ", line 1: The table must have rows"),
        (DECAY.replace("_ns,c", ",c"), ", line 1: The column 'total' must name its unit"),
        (
            DECAY.replace("pulse_width_ns", "pulse_width"),
            ", line 1: The column 'pulse_width' must name its unit",
        ),
        (DECAY.replace("stderr", "total_us"), ", line 1: One column must give total"),
        (DECAY.replace("\n\n", "\n,µs,,,\n"), ", line 1: The column 'total_ns' must have one unit"),
        (DECAY + "1,3300,0.9,0.1,4000", ", line 4: The pulses must fit"),
        (
            DECAY.replace("1,3300,0.9,0.1,20", "nan,nan,nan,nan,nan"),
            ", line 3: Most rows must hold a reading",
        ),
        (
            "pulses;total_ns;coherence\n1;3.300;1",
            ", line 2: total_ns is ambiguous: '3.300' can mean 3.3 or 3300.",
        ),
        (DECAY.replace(",", " ") + "1 3300 0.9 20", ", line 4: A row must have the header's 5 cells"),
    ],
)
def test_bad_decay_files(saved, content, start):
    assert refusal(read_decay, saved(content)).startswith(start)


def test_a_misspelt_column_is_named(saved):
    message = refusal(read_decay, saved("Title\n" + DECAY.replace("coherence", "coherance")))
    assert message.startswith(", line 2: ")
    assert message.endswith("lacks coherence. Did you mean 'coherence' by 'coherance'?")


def test_expectations_have_all_error_bars_or_none(saved):
    path = saved("sequence,prepare,measure,expectation,stderr\na,x+,x,0.5,0.01\na,x+,y,0.5,")
    assert refusal(read_measurements, path).startswith(", line 3: stderr must be given in every row")


def test_missing_file_and_folder(tmp_path):
    assert "cannot be read" in refusal(read_decay, tmp_path / "absent.csv")
    assert "cannot be read" in refusal(read_decay, tmp_path)


def test_two_sheets_with_the_table_are_ambiguous(tmp_path):
    book = openpyxl.Workbook()
    for title in ("Monday", "Tuesday"):
        book.create_sheet(title).append(["pulses", "total_ns", "coherence"])
    book.save(tmp_path / "decay.xlsx")
    with pytest.raises(InputError, match=r"'Monday' and .*'Tuesday' both do"):
        read_decay(tmp_path / "decay.xlsx")


def test_limits(saved, monkeypatch):
    huge = saved(b"")
    with huge.open("wb") as stream:
        stream.truncate(caps.FILE_BYTES + 1)
    assert "size in bytes must be at most 200,000,000" in refusal(read_decay, huge)
    assert "lines must be at most 1,000,000" in refusal(read_decay, saved(DECAY + "\n" * caps.TABLE_LINES))

    monkeypatch.setattr(caps, "PULSES_PER_CYCLE", 3)
    message = refusal(read_sequences, saved(SEQUENCES + "echo,960,10,10,1,60\n" * 9))
    assert message.startswith(", line 6: The number of pulses in a cycle must be at most 3")

    monkeypatch.setattr(caps, "FILE_BYTES", 10_000)
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", " " * 20_000)
    assert "unpacked size" in refusal(read_decay, saved(stream.getvalue()))


@pytest.mark.filterwarnings("ignore::ccqns_lab.DoubtfulResult")
@given(
    st.lists(
        st.tuples(
            st.integers(0, 75), st.binary(max_size=3) | st.sampled_from([b'"', b"#", b"e9", b"\n", b";"])
        )
    )
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, damage):
    content = bytearray(SEQUENCES.encode())
    for position, replacement in damage:
        content[position : position + 1] = replacement
    path = tmp_path_factory.mktemp("damaged") / "sequences.csv"
    path.write_bytes(content)
    try:
        outcome = str(path) * len(read_sequences(path))
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith(str(path))
