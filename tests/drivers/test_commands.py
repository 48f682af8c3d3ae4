"""`ccqns calibrate`, and the flags of `ccqns export` for whole experiments."""

import json

import pytest

from ccqns_experiments.cli import main
from ccqns_lab import write_sequences
from ccqns_lab.io.settings import read_yaml


def test_calibrate_rewrites_the_station(virtual_instruments, write_station, capsys):
    path = write_station(virtual_instruments, qubit={"full_scale_rabi_mhz": 270})
    assert main(["calibrate", "--station", str(path), "--shots", "500", "--seed", "0"]) == 0
    rabi = read_yaml(path)["instruments"]["qubit"]["parameters"]["full_scale_rabi_mhz"]
    assert rabi["initial_value"] == pytest.approx(250, rel=1e-3)
    assert "compression" in capsys.readouterr().out


def test_calibrate_leaves_the_bundled_station_alone(capsys):
    assert main(["calibrate", "--station", "virtual"]) == 2
    assert "--out must be given" in capsys.readouterr().err


def test_export_takes_the_labs_names(tmp_path, monkeypatch, paper, capsys):
    monkeypatch.chdir(tmp_path)
    write_sequences("sequences.csv", paper[:1])
    command = ["export", "--sequences", "sequences.csv", "--format", "qua", "--out", "job", "--element"]
    assert main([*command, "q3_xy"]) == 2
    assert "must be ROLE=NAME" in capsys.readouterr().err
    assert main([*command, "drive=q3_xy", "--element", "readout=a=b"]) == 0
    settings = json.loads((tmp_path / "job/ccqns.settings.json").read_text())
    assert (settings["drive"], settings["readout"], settings["programs"][1:]) == ("q3_xy", "a=b", ["s1.json"])
