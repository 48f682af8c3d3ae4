"""What commit 4b17970 stored still opens and resumes. See data/release_2/README.md."""

import json
import math
from pathlib import Path

import pandas as pd
import pytest

from ccqns_experiments.cli import main
from ccqns_lab import read_measurements, read_model

RELEASE = Path(__file__).parents[1] / "data" / "release_2"
COMMANDS = {
    "auto": "auto --device transmon",
    "axes": "axes.toml --device axes_device.toml",
    "cross": "cross.toml --device cross_device.toml",
}


def spectrum(folder, quantity):
    table = pd.read_csv(Path(folder, "spectrum.csv"))
    return table[(table.quantity == quantity) & (table.estimator == "continuous")]


def status(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))["status"]


@pytest.mark.parametrize(
    ("folder", "quantity", "channel"),
    [
        ("finished_auto", "re_s_plus", "z"),
        ("finished_axes", "re_s_plus", "z"),
        ("finished_axes", "re_s_xx", "x"),
        ("finished_cross/qubit1", "re_s_plus", "z"),
    ],
)
def test_a_stored_model_gives_its_stored_spectrum_and_errors(folder, quantity, channel):
    rows = spectrum(RELEASE / folder, quantity)
    value, stderr = read_model(RELEASE / folder).spectrum_with_stderr(math.tau * rows.f1_hz, channel)
    assert len(rows) > 100
    assert value.real == pytest.approx(rows.value, rel=1e-6)
    assert stderr.real == pytest.approx(rows.stderr, rel=1e-6)


@pytest.mark.parametrize(
    ("target", "quantity"), [("auto", "re_s_plus"), ("axes", "re_s_xx"), ("cross", "re_s_01")]
)
def test_a_finished_run_resumes_to_the_same_spectrum(stored, target, quantity):
    folder = f"finished_{target}"
    before, counts = spectrum(folder, quantity), Path(folder, "counts.csv").read_bytes()
    assert main(["run", *COMMANDS[target].split(), "--out", folder, "--resume"]) == 0
    assert Path(folder, "counts.csv").read_bytes() == counts
    assert status(folder) == status(RELEASE / folder)
    after = spectrum(folder, quantity).sort_values("f1_hz")
    both = pd.merge_asof(before.sort_values("f1_hz"), after, on="f1_hz", direction="nearest")
    assert ((both.value_x - both.value_y).abs() < both.stderr_x).mean() > 0.9


@pytest.mark.parametrize("target", COMMANDS)
def test_a_stopped_run_resumes_and_keeps_its_shots(stored, target):
    folder = f"stopped_{target}"
    before = read_measurements(f"{folder}/counts.csv").rows
    assert main(["run", *COMMANDS[target].split(), "--out", folder, "--resume"]) == 0
    after = read_measurements(f"{folder}/counts.csv").rows
    assert after[: len(before)] == before
    assert len(after) > len(before)
    assert status(folder) in ("converged", "budget_spent")
