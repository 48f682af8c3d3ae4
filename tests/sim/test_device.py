import pytest

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_sim import Device, bundled_device, load_device, simulate

PI = PulseSequence("pi", 1e-6, 1, (Pulse(0, 3.14, 1e-6),))
BATH = "[bath]\nhamiltonian_hz = [[0, 1], [1, 0]]\n"
MIXED = "state = [[0.5, 0], [0, 0.5]]\n"
DRIVE_LAW = '[[drive_noise]]\nkind = "power_law"\nlevel_per_hz = 1e-9\nreference_hz = 1\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t1_ms = 3", "line 1.*Did you mean 't1_us'"),
        ("read_1_given_0 = 3", "read_1_given_0 must be"),
        ('[[noise]]\nkind = "lorenzian"', "Did you mean 'lorentzian'"),
        ('[[noise]]\nkind = "white"\nlevel_per_s = -1', "line 3.*level_per_s must be"),
        ('[[noise]]\nkind = "white"\nlevel_per_s = 1\naxis = "q"', "line 4.*x, y, z or three numbers"),
        ('[[noise]]\nkind = "tabulated"\nfrequency_hz = [2, 1]\nlevel_per_s = [1, 1]', "must rise"),
        ('[[noise]]\nkind = "tabulated"\nfrequency_hz = [1, 2]\nlevel_per_s = [1]', "one length"),
        (BATH + MIXED + 'coupling_hz = [[0, "1j"], ["1j", 0]]', "line 4.*Hermitian"),
        (BATH + MIXED + "coupling_hz = [[1]]", "one size"),
        (BATH + "coupling_hz = [[1, 0], [0, 1]]\nstate = [[1, 0], [0, 1]]", "sum to 1"),
        ("[compression]\nfraction = 2\nreference_rabi_hz = 1e7", "line 2.*fraction must be"),
        ("[compression]\nfraction = 0.1", "'reference_rabi_hz' must be given"),
        ('[[drive_noise]]\nkind = "white"\nlevel_per_s = 1', "line 3.*Did you mean 'level_per_hz'"),
        ('[[drive_noise]]\nkind = "static"\nrms = 2', "line 3.*rms must be less than 1"),
        (DRIVE_LAW + "low_cutoff_hz = 2\nhigh_cutoff_hz = 1", "must lie below high_cutoff_hz"),
        ('[[noise]]\nkind = "tone"\namplitude_rad_per_s = 1\nfrequency_hz = 0', "line 4.*frequency_hz must"),
        ("[drift]\ndetuning_hz_per_s = 1", "'shot_period_us' must be given"),
        ("[drift]\nshot_period_us = 1\namplitude_rms = 0.1", "correlation_time_s must be given"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, text, message):
    (path := tmp_path / "device.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_device(path)


def test_complex_entries_are_written_as_text(tmp_path):
    (path := tmp_path / "device.toml").write_text(BATH + MIXED + 'coupling_hz = [[0, "1 - 2j"], ["1+2j", 0]]')
    assert load_device(path).bath.coupling_hz == ((0, 1 - 2j), (1 + 2j, 0))


def test_an_unknown_bundled_name_is_refused():
    with pytest.raises(InputError, match="Did you mean 'gaussian-line'"):
        bundled_device("gaussian_line")


@pytest.mark.parametrize(
    ("sequences", "tables", "options", "message"),
    [
        ([PI], {}, {"engine": "fats"}, "Did you mean 'fast'"),
        ([PI], {"transmon": {"anharmonicity_hz": -2e8}}, {"engine": "fast"}, "must be dynamics"),
        ([PI], {}, {"traces": 10**9}, "traces must be at most"),
        ([PI], {}, {"shots": -1}, "shots must be a whole number"),
        ([PI], {}, {"seed": -1}, "seed must be a whole number"),
        ([PI], {"drift": {"shot_period_us": 1e6, "amplitude_per_s": 1}}, {}, "error must stay between"),
        ([PI, PI], {}, {}, "names must differ"),
        ([PI], {"detuning_hz": 5e12}, {}, "time steps"),
        ([PI], {"detuning_hz": 5e12}, {"engine": "dynamics"}, "time steps"),
        ([PI], {"noise": [{"kind": "lorentzian", "level_per_s": 1e19, "cutoff_hz": 1e6}]}, {}, "units"),
    ],
)
def test_an_impossible_job_is_refused(sequences, tables, options, message):
    with pytest.raises(InputError, match=message):
        simulate(sequences, Device(**tables), **{"shots": 10} | options)
