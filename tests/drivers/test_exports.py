import io
import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from ccqns_drivers import export
from ccqns_lab import InputError, Pulse, PulseSequence
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.io.sequences import read_sequences

NS = 1e-9
MHZ = 2e6 * np.pi
FORMATS = ("q1asm", "seqc", "openpulse")
# 2.4 GS/s makes this cycle 145.5 steps of 16 samples.
ODD = PulseSequence("odd", 970 * NS, 7, (Pulse(3 * NS, 2.0, 41 * NS, 0.5), Pulse(940 * NS, -1.0, 30 * NS)))
FREE = PulseSequence("free", 1005 * NS, 3)


def compiled_for_hdawg(path):
    """The samples of the compiled program, played in the order of its text."""
    compiler = pytest.importorskip("zhinst.seqc_compiler")
    from elftools.elf.elffile import ELFFile

    elf, report = compiler.compile_seqc(path.read_text(), "HDAWG8", "", samplerate=2.4e9)
    assert report["messages"] == ""
    stored = [
        part.data() for part in ELFFile(io.BytesIO(elf)).iter_sections() if part.name.startswith(".wf_")
    ]
    waves = iter(np.frombuffer(data, "<i2").reshape(-1, 2) @ [1, 1j] / 32767 for data in stored)
    plays = re.findall(r"(?:repeat \((\d+)\) \{\s*)?play(?:Wave|Zero\((\d+))", path.read_text())
    return np.concatenate(
        [np.zeros(int(zeros)) if zeros else np.tile(next(waves), int(count or 1)) for count, zeros in plays]
    )


def test_seqc_compiles_without_a_warning_and_keeps_every_cycle(tmp_path, paper, intended):
    sequences = [*paper, ODD, FREE]
    for sequence, path in zip(sequences, export(sequences, "seqc", tmp_path), strict=True):
        played, wanted = compiled_for_hdawg(path), intended(sequence, 2.4e9)
        assert np.abs(played - np.pad(wanted, (0, played.size - wanted.size))).max() < 1e-4


@pytest.mark.parametrize("sequence", [ODD, FREE], ids=["odd", "free"])
def test_seqc_states_the_little_silence_that_it_adds(tmp_path, sequence):
    [path] = export([replace(sequence, phi_r=np.pi / 2)], "seqc", tmp_path)
    played, pulse = compiled_for_hdawg(path), int(re.search(r"of (\d+) samples each", path.read_text())[1])
    sounding = np.trim_zeros(played, "b")
    assert played[0] != 0
    assert sounding.size == round(sequence.duration * 2.4e9) + 2 * pulse
    stated = float(re.search(r"and (\S+) ns after it", path.read_text())[1])
    assert 32 / 2.4 > stated == pytest.approx((played.size - sounding.size) / 2.4, abs=0.01)


def test_openpulse_parses_and_holds_the_samples(tmp_path, paper, intended):
    openpulse = pytest.importorskip("openpulse")
    from openpulse.printer import dumps

    short = PulseSequence("short", 60 * NS, 4, (Pulse(5 * NS, -2.0, 40 * NS, 2.5),), phi_r=0.5)
    paths = export([short, FREE, paper[4]], "openpulse", tmp_path)
    programs = [openpulse.parse(path.read_text()) for path in paths]
    *_, calibration, definition, _ = programs[0].statements
    before, train, after = (
        np.array(
            [
                complex(dumps(value).replace(" ", "").replace("im", "j"))
                for value in line.init_expression.values
            ]
        )
        for line in calibration.body[2:]
    )
    loop = definition.body[1].set_declaration
    assert np.abs(np.tile(train, loop.end.value - loop.start.value + 1) - intended(short, 1e9)).max() < 1e-6
    assert np.array([before.sum(), after.sum()]) * 200 * MHZ * NS == pytest.approx([-0.5j, 0.5j], abs=1e-5)


def test_long_silences_become_delays(tmp_path):
    echo = PulseSequence("echo", 100_000 * NS, 2, (Pulse(30_000 * NS, np.pi, 20 * NS),))
    [path] = export([echo], "openpulse", tmp_path)
    assert re.findall(r"delay\[(\d+)ns", path.read_text()) == ["30000", "69980"]
    assert len(re.findall(r"\dim", path.read_text())) == 20


@pytest.mark.parametrize("format", FORMATS)
def test_names_stay_text(tmp_path, format):
    names = ["../up", "a\nillegal();", "a*/ #Q1Sim:", "A_b", "a/b", "a_b", "con", "-rf", "é", "x" * 400]
    paths = export([replace(FREE, name=name) for name in names], format, tmp_path / "out")
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {tmp_path / "out"}
    assert len({path.name.lower() for path in paths}) == len(names)
    assert paths[3].stem == "A_b"
    texts = [
        json.loads(path.read_text())["program"] if format == "q1asm" else path.read_text() for path in paths
    ]
    assert len({tuple(line for line in text.splitlines() if line[0] not in "#/") for text in texts}) == 1


@pytest.mark.parametrize("format", FORMATS)
def test_nothing_is_written_if_a_sequence_would_clip(tmp_path, paper, format):
    with pytest.raises(InputError, match="within 100 MHz"):
        export(paper, format, tmp_path / "out", full_scale_rabi=100 * MHZ)
    assert not (tmp_path / "out").exists()


def test_rounding_is_announced_and_recorded(tmp_path):
    with pytest.warns(DoubtfulResult, match="rounded.*'odd'"):
        export([replace(ODD, cycle=970.3 * NS)], "q1asm", tmp_path)
    assert read_sequences(tmp_path / "played_sequences.csv")[0].cycle == pytest.approx(970 * NS, abs=1e-15)


def test_a_station_gives_its_rabi_rate_and_opens_no_instrument(tmp_path, virtual_instruments, write_station):
    virtual_instruments["virtual"]["init"] = {"would": "fail"}
    station = write_station(virtual_instruments, qubit={"full_scale_rabi_mhz": 80})
    [from_station] = export([ODD], "openpulse", tmp_path / "a", station=station)
    [direct] = export([ODD], "openpulse", tmp_path / "b", full_scale_rabi=80 * MHZ)
    assert from_station.read_text() == direct.read_text()


def test_exports_import_no_vendor_package(tmp_path):
    script = (
        "import sys, ccqns_drivers, ccqns_lab\n"
        f"for format in {FORMATS}: ccqns_drivers.export(ccqns_lab.paper_sequences(), format, sys.argv[1])\n"
        "print({'qblox_instruments', 'zhinst', 'openpulse', 'qcodes', 'qiskit'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "set()\n"
