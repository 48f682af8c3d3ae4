"""Stored data open in every later release.

data/format_1 is the folder of `ccqns run gaussian-line --shots 5000 --seed 1`, without its report.
Never write it again: a later format gets a folder of its own beside it.
"""

import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from ccqns_experiments.cli import main
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.results import FORMAT, read_model, read_summary


@pytest.fixture
def stored(data_dir, tmp_path):
    return Path(shutil.copytree(data_dir / "format_1", tmp_path / "stored"))


def test_the_stored_model_gives_the_stored_spectrum(stored):
    with (stored / "spectrum.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["estimator"] == "continuous"]
    omega, value = np.array([(math.tau * float(row["f1_hz"]), float(row["value"])) for row in rows]).T
    spectrum = read_model(stored).spectrum(omega)
    real = np.array([row["quantity"] == "re_s_plus" for row in rows])
    assert np.where(real, spectrum.real, spectrum.imag) == pytest.approx(value, rel=1e-3, abs=10)


def test_it_is_analysed_again_with_the_same_line(stored, tmp_path):
    assert main(["analyze", str(stored), "--out", str(tmp_path / "again")]) == 0
    (before,), (after,) = (read_summary(folder)["lines"] for folder in (stored, tmp_path / "again"))
    for key in ("center_hz", "fwhm_hz", "height_per_s"):
        assert after[key] == pytest.approx(before[key], abs=2 * before[f"{key}_stderr"])


def test_it_predicts_its_own_counts(stored, tmp_path):
    out = tmp_path / "predicted.csv"
    assert (
        main(["predict", str(stored), "--sequences", str(stored / "sequences.csv"), "--out", str(out)]) == 0
    )
    measured, predicted = (
        read_measurements(stored / "counts.csv").grid("s4"),
        read_measurements(out).grid("s4"),
    )
    assert np.abs((measured.mean - predicted.mean) / np.sqrt(measured.variance)).max() < 4.5


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("summary.json", "analyze stored"),
        ("settings.json", "analyze stored"),
        ("summary.json", "run gaussian-line --resume --out stored"),
        ("summary.json", "predict stored --sequences stored/sequences.csv --out predicted.csv"),
        ("model.json", "predict stored --sequences stored/sequences.csv --out predicted.csv"),
    ],
)
def test_a_newer_format_is_refused_and_left_alone(stored, name, command, capsys, monkeypatch):
    monkeypatch.chdir(stored.parent)
    (stored / name).write_text(json.dumps(json.loads((stored / name).read_text()) | {"format": FORMAT + 1}))
    before = {path: path.read_bytes() for path in stored.iterdir()}
    assert main(command.split()) == 2
    assert f"{name}: The file has format {FORMAT + 1}, which is newer" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in before} == before
