"""The generic driver with QCoDeS's own AWG5014C driver, on pyvisa-sim."""

import sys
import types

import numpy as np
import pytest
from qcodes.instrument import Instrument
from qcodes.instrument_drivers.tektronix import TektronixAWG5014
from qcodes.instrument_drivers.tektronix.AWGFileParser import parse_awg_file

from ccqns_drivers import StationBackend
from ccqns_drivers.waveforms.program import Segment
from ccqns_lab import InputError
from ccqns_lab.core.measurements import Setting
from ccqns_lab.io.circuits import tomography_circuit

pytest.importorskip("pyvisa_sim")

BARE = Setting("z+", "z")


class Digitiser(Instrument):
    """Returns each record's number, and notes the state of the station as it does so."""

    def __init__(self, name):
        super().__init__(name)
        self.seen = []
        for parameter in ("records", "lo_frequency", "lo_on"):
            self.add_parameter(parameter, set_cmd=None)
        self.add_parameter("shots", get_cmd=self._read, snapshot_get=False)

    def _read(self):
        awg = Instrument.find_instrument("awg")
        self.seen.append((awg.ch1.state(), awg.ch2.state(), self.lo_on(), self.lo_frequency()))
        return np.arange(self.records())

    def get_idn(self):
        return {}


@pytest.fixture
def skews(monkeypatch):
    """Each channel's, which the simulated instrument lacks."""
    values = {f"SOURce{channel}:SKEW": "0" for channel in range(1, 5)}
    ask, write = TektronixAWG5014.ask, TektronixAWG5014.write
    monkeypatch.setattr(TektronixAWG5014, "ask", lambda awg, text: values.get(text[:-1]) or ask(awg, text))
    monkeypatch.setattr(
        TektronixAWG5014,
        "write",
        lambda awg, text: values.update([text.split()]) if "SKEW" in text else write(awg, text),
    )
    return values


@pytest.fixture
def sent(monkeypatch, skews):
    """The .awg files sent. The simulated instrument has no disk or sequencer, so those calls stop here."""
    files = []
    monkeypatch.setattr(TektronixAWG5014, "load_awg_file", lambda *_: skews.update(dict.fromkeys(skews, "0")))
    monkeypatch.setattr(TektronixAWG5014, "send_awg_file", lambda _, name, data: files.append(data))
    for method in ("run", "stop"):
        monkeypatch.setattr(TektronixAWG5014, method, lambda *_: None)
    return files


@pytest.fixture
def backend(sent, virtual_instruments, write_station, monkeypatch):
    monkeypatch.setitem(sys.modules, "lab", types.SimpleNamespace(Digitiser=Digitiser))
    wiring = {"readout": "card.shots", "arm": "card.records", "drive_lo": "card.lo_frequency"}
    instruments = {
        "controller": {
            "type": "ccqns_drivers.Tektronix5014Controller",
            "init": {"awg": "awg", "switches": ["card.lo_on"], **wiring},
        },
        "qubit": virtual_instruments["qubit"],
        "awg": {
            "type": "qcodes.instrument_drivers.tektronix.TektronixAWG5014",
            "address": "GPIB0::1::INSTR",
            "init": {"pyvisa_sim_file": "Tektronix_AWG5014C.yaml", "terminator": "\n", "timeout": 0.01},
        },
        "card": {"type": "lab.Digitiser"},
    }
    path = write_station(instruments, qubit={"full_scale_rabi_mhz": 200, "reset_time_us": 20})
    with StationBackend.from_file(path) as opened:
        yield opened


@pytest.mark.parametrize("intermediate", [0, 40])
def test_the_awg_file_round_trips(backend, sent, paper, intended, tmp_path, intermediate):
    backend.station["controller"].drive_if_mhz(intermediate)
    backend.run([tomography_circuit(sequence, BARE) for sequence in paper], shots=2, meas_level=1)
    (tmp_path / "sent.awg").write_bytes(sent[-1])
    (waves, gates, _, repeats, _, gotos, _, channels), settings = parse_awg_file(tmp_path / "sent.awg")
    assert (channels, gotos[-1], settings["SAMPLING_RATE"]) == ([1, 2], 1, 1e9)
    assert min(map(len, waves[0])) >= 250
    i, q, marker = (np.concatenate(list(map(np.tile, rows, repeats))) for rows in (*waves, gates[0]))
    played = (i + 1j * q) * np.exp(-2j * np.pi * intermediate * 1e-3 * np.arange(i.size))
    rises, falls = np.flatnonzero(np.diff(marker, append=0)).reshape(-1, 2).T + 1
    assert (falls - rises).tolist() == [1000] * 9
    for sequence, rise in zip(paper, rises, strict=True):
        wanted = np.pad(intended(sequence, 1e9), (20_000, 0))
        assert np.abs(played[rise - wanted.size : rise] - wanted).max() < 1e-3


def test_outputs_are_on_only_while_reading(backend, sent, paper):
    card, awg = backend.station["card"], backend.station["awg"]
    backend.station["controller"].max_records(6)
    backend.station["controller"].drive_if_mhz(50)
    circuits = [tomography_circuit(sequence, BARE) for sequence in paper[:2]]
    result = backend.run(circuits, shots=5, meas_level=1).result()
    assert result.get_memory(1).ravel().tolist() == [1, 3, 5, 1, 3]
    assert card.seen == [(1, 1, True, 4.95e9)] * 2
    assert len(sent) == 1
    assert (awg.ch1.state(), awg.ch2.state(), card.lo_on()) == (0, 0, False)


def test_an_upload_keeps_the_skew_of_every_channel(backend, paper, skews):
    skews.update({"SOURce2:SKEW": "3.5E-10", "SOURce4:SKEW": "-1E-9"})
    backend.run(tomography_circuit(paper[0], BARE), shots=1, meas_level=1)
    assert [float(value) for value in skews.values()] == [0, 3.5e-10, 0, -1e-9]


def test_the_second_marker_initialises_before_the_reset_time(backend, sent, paper, tmp_path):
    backend.station["qubit"].init_duration_ns(3000)
    backend.run([tomography_circuit(each, BARE) for each in paper[:2]], shots=1, meas_level=1)
    (tmp_path / "sent.awg").write_bytes(sent[-1])
    (_, first, second, repeats, *_), _ = parse_awg_file(tmp_path / "sent.awg")
    read, lit = (np.concatenate(list(map(np.tile, rows[0], repeats))) for rows in (first, second))
    starts, ends = np.flatnonzero(np.diff(lit, prepend=0)).reshape(-1, 2).T
    assert (ends - starts).tolist() == [3000] * 2
    assert (np.flatnonzero(np.diff(read, prepend=0) > 0) - ends).tolist() == [20_000 + 9600] * 2


def test_long_loops_are_split_and_odd_frequencies_refused(backend, paper):
    controller, calibration = backend.station["controller"], backend.station["qubit"]
    rows = controller.build([(Segment(np.full(300, 0.1 + 0j), 100_000),)], calibration)
    assert [row.repeats for row in rows if row.samples.any()] == [65_536, 34_464]
    controller.drive_if_mhz(41.234567)
    with pytest.raises(InputError, match="round number"):
        backend.as_played(paper[0])
