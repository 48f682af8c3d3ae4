import importlib.util
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from qcodes.instrument import Instrument
from qcodes.station import Station
from ruamel.yaml import YAML
from scipy.spatial.transform import Rotation

from ccqns_drivers import Calibration, StationBackend, virtual_station_file
from ccqns_lab import paper_sequences
from ccqns_lab.io.settings import read_yaml

FULL_SCALE_RABI = 2 * np.pi * 200e6


def probability_of_one(drive, dt, detuning=0.0):
    """A noiseless qubit from |0⟩, stepped sample by sample."""
    steps = np.stack([drive.real, drive.imag, np.full(drive.size, detuning)], axis=1) * dt
    matrices = np.concatenate([np.eye(3)[None], Rotation.from_rotvec(steps).as_matrix()])
    while len(matrices) > 1:
        if len(matrices) % 2:
            matrices = np.concatenate([matrices, np.eye(3)[None]])
        matrices = matrices[1::2] @ matrices[::2]
    return (1 - matrices[0, 2, 2]) / 2


def intended_waveform(sequence, sample_rate):
    """I + iQ at the middle of each sample, straight from the definition of a pulse. Q turns about −y."""
    times = (np.arange(round(sequence.duration * sample_rate)) + 0.5) / sample_rate % sequence.cycle
    total = np.zeros(times.size, dtype=complex)
    for pulse in sequence.pulses:
        inside = (times > pulse.start) & (times < pulse.end)
        envelope = pulse.area / pulse.width * (1 - np.cos(2 * np.pi * (times - pulse.start) / pulse.width))
        total += inside * envelope * (np.sin(pulse.phase) - 1j * np.cos(pulse.phase))
    return total / FULL_SCALE_RABI


@pytest.fixture(scope="session")
def evolve():
    """The same, under Rabi rates I + iQ."""
    return lambda samples, *rest: probability_of_one(samples.conj(), *rest)


@pytest.fixture(scope="session")
def lab():
    spec = importlib.util.spec_from_file_location("lab_frame", Path(__file__).with_name("lab_frame.py"))
    module = sys.modules["lab_frame"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def lab_backend(lab):
    """Opens the virtual instrument before a lab-frame qubit, with these values of the calibration."""

    def opened(qubit, **values):
        calibration = Calibration("qubit")
        usual = {"full_scale_rabi_mhz": qubit.rabi_hz / 1e6, "reset_time_us": 1, "readout_duration_ns": 100}
        for name, value in (usual | values).items():
            calibration.parameters[name].set(value)
        return StationBackend(
            Station(calibration, lab.LabFrameInstrument("virtual", qubit=qubit), default=False)
        )

    return opened


@pytest.fixture(scope="session")
def intended():
    return intended_waveform


@pytest.fixture(scope="session")
def paper():
    return paper_sequences(refine=True)


@pytest.fixture(autouse=True)
def _close_instruments():
    yield
    Instrument.close_all()


@pytest.fixture
def drives(monkeypatch):
    """Installs `quiet.waveform_qubit`, a qubit without noise, and lists each Ω_x + iΩ_y that it gets."""
    seen = []

    def respond(drive, dt):
        seen.append(drive)
        return probability_of_one(drive, dt)

    monkeypatch.setitem(sys.modules, "quiet", types.SimpleNamespace(waveform_qubit=lambda: respond))
    return seen


@pytest.fixture
def write_station(tmp_path):
    """Writes the instruments as a station file, after setting parameters given as name={key: value}."""

    def write(instruments, **parameters):
        for name, values in parameters.items():
            given = {key: {"initial_value": value} for key, value in values.items()}
            instruments[name].setdefault("parameters", {}).update(given)
        path = tmp_path / "station.yaml"
        YAML().dump({"instruments": instruments}, path)
        return path

    return write


@pytest.fixture
def virtual_instruments(drives):
    """The bundled virtual station, with a qubit that is quiet and read without error."""
    instruments = read_yaml(virtual_station_file())["instruments"]
    qubit = {"factory": "quiet.waveform_qubit", "full_scale_rabi_mhz": 250, "separation": 20}
    instruments["virtual"]["init"]["qubit"] = qubit
    instruments["virtual"]["parameters"]["retry_pause_s"] = {"initial_value": 0}
    return instruments


@pytest.fixture
def backend(virtual_instruments, write_station):
    with StationBackend.from_file(write_station(virtual_instruments)) as opened:
        yield opened
