import subprocess
import sys
from importlib.metadata import version
from math import tau
from pathlib import Path

import numpy as np
import pytest

from ccqns_lab import read_measurements, read_sequences

SIMULATE = "simulate --sequences sequences.csv --device smooth.toml"


def test_help_loads_no_numerical_library():
    code = "import sys; from ccqns_experiments.cli import main; main(['--help']); print(*sys.modules)"
    words = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split())
    assert words >= {"run", "analyze", "simulate", "design", "predict", "export"}
    assert not words & {"numpy", "pydantic", "qiskit", "qcodes"}


def test_version(ccqns):
    assert ccqns("--version").out == f"ccqns-lab {version('ccqns-lab')}\n"


def test_simulate_writes_all_settings_and_one_seed_gives_one_file(ccqns):
    for name, seed in (("a", 7), ("b", 7), ("c", 8)):
        assert ccqns(SIMULATE, "--shots", 100, "--seed", seed, "--out", name).code == 0
    assert Path("a").read_bytes() == Path("b").read_bytes() != Path("c").read_bytes()
    assert [row.shots for row in read_measurements("a").rows] == [100] * 8 * 18
    assert ccqns(SIMULATE, "--shots", 0, "--reference", "--out", "exact").code == 0
    exact = read_measurements("exact")
    assert not exact.are_counts
    assert "reference" in exact


def test_predictions_match_the_reference_for_an_unseen_sequence(ccqns, main_job, data_dir):
    shown = ccqns(
        "predict --out p.csv --sequences",
        data_dir.parents[1] / "ccqns_lab/io/paper_sequences.csv",
        main_job,
    )
    assert "T2, echo" in shown.out
    predicted, true = (
        read_measurements(path).grid("refine")
        for path in ("p.csv", data_dir / "gaussian_line/expectations.csv")
    )
    assert np.abs(predicted.mean - true.mean).max() < 0.03


def test_design_takes_its_flags_in_their_units(ccqns):
    limits = "--min-width-ns 40 --max-rabi-mhz 20"
    assert (
        ccqns(f"design --target psd --harmonics 3 --cycle-ns 2000 --repetitions 4 {limits} --out d.csv").code
        == 0
    )
    sequences = read_sequences("d.csv")
    assert [(each.cycle, each.repetitions) for each in sequences] == [(pytest.approx(2e-6), 4)] * 3
    assert min(pulse.width for each in sequences for pulse in each.pulses) > 39.999e-9
    assert max(each.peak_rabi() for each in sequences) < tau * 20.001e6
    assert Path("d_design.png").read_bytes().startswith(b"\x89PNG")


def test_export_takes_the_full_scale_in_megahertz(ccqns):
    line = "export --sequences sequences.csv --format q1asm --out programs --full-scale-rabi-mhz"
    assert ccqns(line, 150).code == 2
    assert ccqns(line, 200).code == 0
    assert len(list(Path("programs").glob("*.json"))) >= 8


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run gausian-line", "Did you mean 'gaussian-line'"),
        ("run gaussian-line --resume", "--out"),
        ("run gaussian-line --out smooth.toml", "must be a folder"),
        ("run gaussian-line --device gone.toml --out o", "gone.toml"),
        ("run gaussian-line --precision 2 --out o", "precision must be less than 1"),
        ("analyze --sequences sequences.csv --out o", "but has --sequences"),
        ("analyze --sequences sequences.csv --counts sequences.csv", "--out"),
        ("analyze --sequences sequences.csv --counts gone.csv --out o", "gone.csv"),
        ("analyze gone", "gone is missing"),
        ("analyze .", "must hold sequences.csv and counts.csv"),
        (f"{SIMULATE} --out o", "--shots must be given"),
        (f"{SIMULATE} --shots 1 --out sequences.csv", "overwrite an input"),
        (f"{SIMULATE} --shots 1 --out .", "is a folder"),
        (f"{SIMULATE} --shots 1e15 --out o", "at most"),
        ("predict . --sequences sequences.csv --out o", "no summary.json"),
        (
            "export --sequences s --format seqc --station virtual --full-scale-rabi-mhz 9 --out o",
            "both",
        ),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(ccqns, line, cause):
    assert ccqns(line).refused(cause)
    assert not Path("o").exists()


@pytest.mark.parametrize(
    "flags", ["--shots -3", "--shots 1.5", "--shots nan", "--shots 1 --engine warp", "--shoots 1"]
)
def test_a_bad_flag_gets_exit_2(ccqns, flags):
    outcome = ccqns(f"{SIMULATE} --out o {flags}")
    assert outcome.code == 2
    assert flags.split()[-2] in outcome.err


def test_text_from_a_file_cannot_steer_the_terminal(ccqns, main_job):
    header = "sequence,cycle_ns,repetitions,start_ns,area_pi,width_ns\n"
    Path("odd.csv").write_text(f"{header}[/bold]\x1b[2J,900,1,,,\n")
    shown = ccqns("predict --sequences odd.csv --out p.csv", main_job)
    assert "[/bold]" in shown.out + shown.err
    assert "\x1b" not in shown.out + shown.err
