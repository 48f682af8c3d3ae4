import sys
import types

import numpy as np
import pytest

from ccqns_drivers import StationBackend, calibrate
from ccqns_drivers.controller import InstrumentError
from ccqns_drivers.waveforms.drive import MHZ
from ccqns_lab import InputError
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.io.settings import read_yaml

TRUTH = {"qubit_frequency_hz": 5e9 + 1.3e6, "full_scale_rabi_mhz": 221.0, "compression": 0.04}


@pytest.fixture
def station(virtual_instruments, write_station, monkeypatch, evolve):
    """Writes a station that is 13% and 1.3 MHz off. `line` distorts the drive, whose amplitude is a."""

    def write(line=lambda drive, a: drive * (1 - 0.04 * a**2), t2=5e-6):
        def respond(drive, dt):
            ideal = evolve(line(drive, np.abs(drive) / (221 * MHZ)).conj(), dt)
            return 0.5 + (ideal - 0.5) * np.exp(-drive.size * dt / t2)

        monkeypatch.setitem(sys.modules, "flawed", types.SimpleNamespace(waveform_qubit=lambda: respond))
        virtual_instruments["virtual"]["init"]["qubit"] = {
            "factory": "flawed.waveform_qubit",
            "full_scale_rabi_mhz": TRUTH["full_scale_rabi_mhz"],
            "frequency_hz": TRUTH["qubit_frequency_hz"],
            "separation": 3,
        }
        return write_station(virtual_instruments, qubit={"reset_time_us": 1})

    return write


def test_the_three_values_are_found_and_written(station):
    path = station()
    path.write_text("# Fridge 2, µs\n" + path.read_text(), encoding="utf-16")
    before = read_yaml(path)
    found = calibrate(path, seed=0)
    for name, truth in TRUTH.items():
        assert found[name].value == pytest.approx(truth, abs=4 * found[name].stderr)
        before["instruments"]["qubit"]["parameters"][name] = {"initial_value": found[name].value}
    assert found["qubit_frequency_hz"].stderr < 5e3
    assert found["full_scale_rabi_mhz"].stderr < 1e-4 * 221
    assert found["compression"].stderr < 1e-3
    assert read_yaml(path) == before
    assert path.read_text(encoding="utf-8").startswith("# Fridge 2, µs\n")


def test_a_transmon_is_calibrated_through_its_corrections(lab, lab_backend):
    transmon = lab.LabFrameQubit(47e6, lo_hz=1e12, levels=3, anharmonicity_hz=-200e6)
    backend = lab_backend(transmon, full_scale_rabi_mhz=50, anharmonicity_mhz=-200, qubit_frequency_hz=5e9)
    # Refusing longer trains keeps this quick, and is what a small memory would do.
    backend.station["virtual"].max_repeats, backend.station["virtual"].max_elements = 8, 40
    found = calibrate(backend, seed=0)
    assert backend.station["qubit"].full_scale_rabi_mhz() == found["full_scale_rabi_mhz"].value
    assert found["full_scale_rabi_mhz"].value == pytest.approx(
        47, abs=4 * found["full_scale_rabi_mhz"].stderr
    )
    assert abs(found["compression"].value) < 4 * found["compression"].stderr < 0.01


def test_another_law_of_compression_is_noticed(station, tmp_path):
    path = station(lambda drive, a: drive * (1 - 0.04 * a))
    before = path.read_bytes()
    with pytest.warns(DoubtfulResult, match="misses a·"):
        calibrate(path, out=tmp_path / "new.yaml", seed=0)
    assert path.read_bytes() == before
    assert read_yaml(tmp_path / "new.yaml")["instruments"]["qubit"]["parameters"]["compression"]


@pytest.mark.parametrize(("fault", "cause"), [("mirrored", "I and Q are swapped"), ("untuned", "drive_lo")])
def test_wrong_wiring_is_named_and_changes_nothing(station, monkeypatch, fault, cause):
    with StationBackend.from_file(station(t2=1e-6)) as backend:
        qubit = backend.station["virtual"]._qubit
        play, tune = qubit.probability, qubit.drive_at
        if fault == "mirrored":
            monkeypatch.setattr(qubit, "probability", lambda samples, dt: play(samples.conj(), dt))
        else:
            monkeypatch.setattr(qubit, "drive_at", lambda _: tune(5e9))
        with pytest.raises(InstrumentError, match=cause):
            calibrate(backend, seed=0)
        assert [backend.station["qubit"].parameters[name]() for name in TRUTH] == [5e9, 250, 0]


def test_bad_arguments_are_refused(backend):
    with pytest.raises(InputError, match="shots must be a whole number from 100"):
        calibrate(backend, shots=5)
    with pytest.raises(InputError, match="must be a file"):
        calibrate(backend, out="new.yaml")
