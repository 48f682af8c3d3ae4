"""A table reads the same however it was saved."""

import io
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.measurements import Count, Expectation
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.decay import read_decay
from ccqns_lab.io.sequences import read_sequences

pytestmark = pytest.mark.filterwarnings("error")

DECAY = "pulses,total_ns,coherence,stderr\n1,3300,0.975,0.05\n8,26400.5,-0.125,0.06\n"
POINTS = [DecayPoint(1, 3.3e-6, 0.975, 0.05), DecayPoint(8, 26.4005e-6, -0.125, 0.06)]
COUNTS = "sequence,prepare,measure,shots,ones\ns1,x+,x,10000,1293\ns1,z-,y,10000,5013\n"
ROWS = (Count("s1", "x+", "x", 10000, 1293), Count("s1", "z-", "y", 10000, 5013))
SEQUENCES = "sequence,cycle_ns,repetitions,phi_r_pi,start_ns,area_pi,width_ns\ns1,960,10,0.5,10,1,60\n"
S1 = PulseSequence("s1", 960e-9, 10, (Pulse(10e-9, math.pi, 60e-9),), math.pi / 2)
EUROPEAN = DECAY.replace(",", ";").replace(".", ",")

DECAY_FORMS = {
    "clean": DECAY,
    "byte-order mark": DECAY.encode("utf-8-sig"),
    "UTF-16 with tabs": DECAY.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": DECAY.encode("utf-16-be"),
    "old Mac line ends": DECAY.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "points between thousands": EUROPEAN.replace("3300", "3.300").replace("26400", "26.400"),
    "spaces between thousands": EUROPEAN.replace("26400", "26\u202f400"),
    "quoted thousands": DECAY.replace("3300", '"3,300"'),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "spaces": DECAY.replace(",", "   "),
    "runs of tabs": DECAY.replace("pulses,", "pulses\t\t").replace(",", "\t"),
    "padding": DECAY.replace(",", " , "),
    "titles": f'Run 7: pulses, total_ns and coherence, 5" wafer\nsep=,\n\n{DECAY}',
    "comments": f"# pulses,total_ns,coherence\n{DECAY}# 16,1,0.5,0.1\n".replace("0.05", "0.05 # good"),
    "empty rows": DECAY.replace("\n", "\n,,,\n  \n"),
    "Unicode minus": DECAY.replace("-", "−"),
    "exponents": DECAY.replace("3300", "3.30E+03").replace("\n8", "\n8.00E+00"),
    "units row": DECAY.replace("total_ns", "total").replace("stderr\n", "stderr\n-,[ns],a.u.,\n"),
    "words": DECAY.replace("total_ns", "Total (ns)").replace("stderr", "Std. Err"),
    "notes": DECAY.replace("stderr", "stderr,note").replace("0.05", '0.05,"two,\n# lines"'),
    "row numbers": "#,pulses,total_ns,coherence,stderr\n0,1,3300,0.975,0.05\n1,8,26400.5,-0.125,0.06",
    "Markdown": f"```\n{DECAY}```".replace(",", " | ").replace("stderr", "stderr\n--|--|--|--"),
    "seconds": DECAY.replace("_ns", "_s").replace("3300", "3.3e-6").replace("26400.5", "2.64005e-5"),
    "milliseconds": DECAY.replace("_ns", "_ms").replace("3300", "0.0033").replace("26400.5", "0.0264005"),
}


@pytest.mark.parametrize("content", DECAY_FORMS.values(), ids=DECAY_FORMS)
def test_decay_table_equals_the_clean_one(saved, content):
    assert read_decay(saved(content)) == POINTS


@pytest.mark.parametrize(
    ("micro", "encoding"),
    [
        ("u", "ascii"),
        ("µ", "utf-8"),
        ("μ", "utf-8"),
        ("µ", "cp1252"),
        ("µ", "cp1251"),
        ("μ", "cp932"),
        ("μ", "gbk"),
    ],
)
def test_microseconds_in_any_encoding(saved, micro, encoding):
    text = DECAY.replace("_ns", f"_{micro}s").replace("3300", "3.3").replace("26400.5", "26.4005")
    assert read_decay(saved(text.encode(encoding))) == POINTS


@pytest.mark.parametrize("header", ["pulses total_ns coherence stderr", "pulses,total_ns,coherence,stderr"])
def test_numpy_savetxt(tmp_path, header):
    np.savetxt(
        tmp_path / "decay.txt", [[1, 3300, 0.975, 0.05], [8, 26400.5, -0.125, 0.06]], "%.8e", header=header
    )
    assert read_decay(tmp_path / "decay.txt") == POINTS


@given(
    delimiter=st.sampled_from([",", ";", "\t", " ", " ; "]),
    order=st.permutations(range(4)),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    decimal_comma=st.booleans(),
)
def test_any_mix_of_habits(tmp_path_factory, delimiter, order, case, ending, encoding, decimal_comma):
    rows = [[line.split(",")[index] for index in order] for line in case(DECAY).splitlines()]
    text = ending.join(["Température 4 K", *map(delimiter.join, rows)])
    path = tmp_path_factory.mktemp("mix") / "decay.csv"
    path.write_bytes(
        (text.replace(".", ",") if decimal_comma and delimiter != "," else text).encode(encoding)
    )
    assert read_decay(path) == POINTS


def test_workbook_gives_each_reader_its_sheet(saved):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for text in (SEQUENCES, COUNTS):
        sheet = book.create_sheet()
        sheet.append(["A title"])
        for line in text.splitlines():
            sheet.append([None, *(float(cell) if cell[0].isdigit() else cell for cell in line.split(","))])
    book.save(stream := io.BytesIO())
    path = saved(stream.getvalue(), "run.xlsx")
    assert read_sequences(path) == [S1]
    assert read_measurements(path).rows == ROWS


@pytest.mark.parametrize(
    "content",
    [
        COUNTS.replace("x+", "+x").replace("z-", "−Z"),
        COUNTS.replace("x+", "X").replace("z-", "'-z").replace("s1", "S1"),
        COUNTS.replace("10000", "1.00E+04").replace("1293", "1292.9999999999998"),
        COUNTS.replace(",", ";").replace("10000", "10.000").replace("1293", "1.293"),
        COUNTS.replace("10000", "10000.000"),
        COUNTS.replace("1293\n", "1293\n\ufeffones;shots;measure;prepare;sequence\n5013;10000;y;z-;s1\n#"),
    ],
)
def test_counts_equal_the_clean_ones(saved, content):
    assert read_measurements(saved(content), sequences=["s1"]).rows == ROWS


def test_the_header_tells_expectations_from_counts(saved):
    rows = read_measurements(saved("sequence,prepare,measure,expectation\nReference,z+,z,0.98")).rows
    assert rows == (Expectation("reference", "z+", "z", 0.98),)


def test_angles_in_degrees_and_free_evolution(saved):
    text = "sequence cycle_us repetitions phi_r_deg start_ns area_rad width_ns\n"
    free, pulsed = read_sequences(saved(f"{text}free 2 1 0\ns1 0.96 10 90 10 {math.pi} 60"))
    assert (free, pulsed) == (PulseSequence("free", 2e-6), S1)


def test_a_pulse_may_end_on_the_edge_give_or_take_rounding(saved):
    (sequence,) = read_sequences(saved(SEQUENCES.replace("10,1,60", "853.334,1,106.667")))
    assert sequence.pulses[0].end == pytest.approx(sequence.cycle, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Écho", "cp1252"), ("Эхо", "cp1251"), ("エコー", "cp932"), ("에코", "cp949"), ("自旋回波", "gbk")],
)
def test_a_name_in_a_code_page_is_read_and_the_guess_is_stated(saved, name, encoding):
    with pytest.warns(DoubtfulResult, match=f"line 2: .*guess.*{name}"):
        (sequence,) = read_sequences(saved(SEQUENCES.replace("s1", name).encode(encoding)))
    assert sequence.name == name


@pytest.mark.parametrize(
    ("read", "content", "doubt"),
    [
        (read_decay, DECAY.replace("3300", "3.3e-6"), "line 2: total_ns is 3.3e-6.*in seconds.*total_s"),
        (read_decay, DECAY.replace("_ns", "_s"), "line 2: total_s is 3300.*in nanoseconds.*total_ns"),
        (read_decay, DECAY.replace("stderr", "stdrr"), "line 1: .*'stdrr' is not read.*'stderr'"),
        (read_decay, DECAY.replace("stderr", "Error"), "line 1: .*'Error' is not read.*'stderr'"),
        (read_decay, DECAY.replace("0.05", "0"), "line 2: A stderr of 0"),
        (read_measurements, COUNTS + "Total,,,20000,6306", "line 4: .*totals"),
        (read_sequences, SEQUENCES.replace("1,60", "1,6e-8"), "line 2: width_ns is 6e-8"),
        (read_sequences, (SEQUENCES + "s1,960,10,0.5,500,1,60\n") * 2, "line 5: .*appended twice"),
    ],
)
def test_doubtful_input_is_read_with_a_warning(saved, read, content, doubt):
    with pytest.warns(DoubtfulResult, match=doubt):
        read(saved(content))
