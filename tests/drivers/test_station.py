import pytest
from qcodes.instrument import Instrument

from ccqns_drivers import StationBackend, virtual_station_file
from ccqns_lab import InputError


@pytest.fixture
def edited(tmp_path, drives):
    def write(old, new, encoding="utf-8"):
        text = virtual_station_file().read_text().replace("ccqns_sim.", "quiet.")
        text = text.replace("{device: gaussian-line, seed: 0, shots: 100000}", "{}")
        assert old in text
        path = tmp_path / "lab.yaml"
        path.write_text(text.replace(old, new), encoding=encoding)
        return path

    return write


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reset_time_us", "reset_time_s", "line 9.*Did you mean 'reset_time_us'"),
        ("{initial_value: 200}", "{initial_value: -5}", "line 9.*between 1 and"),
        ("{initial_value: 200}", "{initial_valeu: 200}", "line 9.*Did you mean 'initial_value'"),
        ("      full_scale_rabi_mhz: {initial_value: 250}\n", "", "lab.yaml.*must set full_scale_rabi_mhz"),
        ("      reset_time_us: {initial_value: 200}\n", "", "lab.yaml.*must set reset_time_us"),
        ("drivers.VirtualInstrument", "drivers.Virtual", "line 13.*cannot be imported"),
        ("{initial_value: 10}", "{initial_value: }", "line 8.*is empty"),
        ("separation:", "separatoin:", "line 12.*Did you mean 'separation'"),
        ("  virtual:\n", "  second:\n    type: ccqns_drivers.Calibration\n  virtual:\n", "exactly one"),
    ],
)
def test_faults_are_named_and_leave_nothing_open(edited, old, new, message):
    with pytest.raises(InputError, match=message):
        StationBackend.from_file(edited(old, new))
    assert not Instrument.exist("qubit")
    assert not Instrument.exist("virtual")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ccqns_drivers.Calibration", "os.makedirs", "must be a QCoDeS instrument class"),
        ("ccqns_drivers.Calibration", "venv.__main__.main", "must have the form"),
        ("quiet.waveform_qubit", "os.getcwd", "function called waveform_qubit"),
        ("{initial_value: 200}", "!!python/object/apply:os.getcwd []", "valid YAML"),
    ],
)
def test_a_station_file_calls_nothing_but_instruments(edited, tmp_path, monkeypatch, old, new, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        StationBackend.from_file(edited(old, new))
    assert [path.name for path in tmp_path.iterdir()] == ["lab.yaml"]


def test_a_file_saved_on_windows_gives_the_same_limits(edited):
    with StationBackend.from_file(edited("\n", "\r\n", encoding="utf-16")) as backend:
        assert backend.limits.max_rabi == pytest.approx(1.5708e9, rel=1e-4)
        assert (backend.limits.min_width, backend.limits.grid) == pytest.approx((1e-8, 1e-9))


def test_numbers_in_quotes_are_numbers(edited):
    with StationBackend.from_file(edited("250", "'1.25e2'")) as backend:
        assert backend.station["qubit"].full_scale_rabi_mhz() == 125


def test_an_open_station_is_not_disturbed_by_a_second(edited):
    path = edited("200", "300")
    with StationBackend.from_file(path) as backend:
        with pytest.raises(InputError, match="Close it first"):
            StationBackend.from_file(path)
        assert backend.station["qubit"].reset_time_us() == 300
    with pytest.raises(InputError, match="was closed"):
        backend.limits  # noqa: B018
    StationBackend.from_file(path).close()
