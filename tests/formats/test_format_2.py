"""Results of format 2 open in every release.

data/format_2 is the folder of `ccqns analyze --decay data/decays/ramsey_fringes.csv --t1-us 200`, without its
report. Never write it again.
"""

import csv
import math

import numpy as np
import pytest

from ccqns_experiments.cli import main
from ccqns_lab.io.results import read_model, read_summary


def test_the_stored_model_gives_the_stored_spectrum_and_t2_star(data_dir):
    with (data_dir / "format_2/spectrum.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["quantity"] == "re_s_plus"]
    omega, value = np.array([(math.tau * float(row["f1_hz"]), float(row["value"])) for row in rows]).T
    model = read_model(data_dir / "format_2")
    assert model.spectrum(omega).real == pytest.approx(value, rel=1e-3)
    assert model.t2(0).value == pytest.approx(read_summary(data_dir / "format_2")["estimates"]["t2_star_s"])


def test_it_is_analysed_again_with_its_t1_and_fringe(data_dir, tmp_path):
    assert main(["analyze", str(data_dir / "format_2"), "--out", str(tmp_path / "again")]) == 0
    before, after = (read_summary(each)["estimates"] for each in (data_dir / "format_2", tmp_path / "again"))
    assert after["t1_s"] == pytest.approx(200e-6)
    assert after["fringe_hz"] == pytest.approx(before["fringe_hz"], abs=before["fringe_hz_stderr"])
