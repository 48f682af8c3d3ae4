import shutil

import pytest

from ccqns_experiments.cli import main
from ccqns_lab import read_measurements, read_sequences

PROTOCOL = """
holdout = false
shots = 500
analysis = {budget = 0}
sequences = {kind = "file", path = "idle.csv"}
"""


@pytest.fixture
def ccqns(capsys, tmp_path, monkeypatch, data_dir):
    """Runs a command line beside copies of two folders that the first release wrote."""
    monkeypatch.chdir(tmp_path)
    for name in ("finished", "decay"):
        shutil.copytree(data_dir / "release_1" / name, name)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_other_commands_take_a_tailored_table(ccqns, tmp_path, monkeypatch):
    code, out, _ = ccqns("tailor finished --idle-us 0.8 --max-pulses 4 --out idle.csv")
    sequences = read_sequences("idle.csv")
    assert code == 0
    assert "a Rabi rate up to 120 MHz" in out
    assert f"Use {sequences[0].name}." in out
    assert "tailored" in [each.name for each in sequences]
    assert {round(each.duration * 1e9) for each in sequences} == {800}
    assert (tmp_path / "idle_design.png").is_file()

    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)
    (tmp_path / "device.toml").write_text('[[noise]]\nkind = "white"\nlevel_per_s = 5e4\n')
    (tmp_path / "protocol.toml").write_text(PROTOCOL)
    for line, table in {
        "predict finished --sequences idle.csv --out predicted.csv": "predicted.csv",
        "simulate --sequences idle.csv --device device.toml --shots 0 --out simulated.csv": "simulated.csv",
        "run protocol.toml --device device.toml --seed 1 --out run": "run/counts.csv",
    }.items():
        assert ccqns(line)[0] == 0
        assert all(each.name in read_measurements(table) for each in sequences)
    assert ccqns("export --sequences idle.csv --format openpulse --out programs")[0] == 0
    assert list((tmp_path / "programs").glob("tailored*"))


def test_decays_take_the_limits_from_flags(ccqns, monkeypatch):
    monkeypatch.setattr("ccqns_experiments.cli.tailor.png", lambda _: b"")
    code, _, err = ccqns("tailor decay --idle-us 1 --out idle.csv")
    assert code == 2
    assert "Give --max-rabi-mhz" in err
    code, _, err = ccqns("tailor decay --idle-us 0.5 --max-pulses 2 --max-rabi-mhz 20 --out idle.csv")
    assert code == 0
    assert {round(pulse.width * 1e9) for each in read_sequences("idle.csv") for pulse in each.pulses} == {50}
    assert "did not measure" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("finished --out t.csv", "but has neither"),
        ("finished --idle-us 1 --gate x --out t.csv", "but has both"),
        ("finished --gate x --max-pulses 4 --out t.csv", "only be given with --idle-us"),
        ("finished --idle-us 1 --max-pulses 1e6 --out t.csv", "at most 1,000"),
        ("finished --idle-us 1e-6 --out t.csv", "The idle time must lie between"),
        ("finished --gate x --out finished/sequences.csv", "must not overwrite an input"),
        (". --gate x --out t.csv", "has no summary.json"),
    ],
)
def test_bad_input_is_refused_with_its_cause(ccqns, flags, cause):
    code, _, err = ccqns(f"tailor {flags}")
    assert (code, err.count("\n")) == (2, 1)
    assert cause in err
