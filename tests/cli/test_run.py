import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from math import tau
from pathlib import Path

import numpy as np
import pytest

from ccqns_drivers import VirtualInstrument
from ccqns_lab import read_measurements, read_sequences
from ccqns_sim import SimulatedBackend

HARMONIC_HZ = 1 / 960e-9
posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows lacks these signals.")

SMALL_RUN = "run gaussian-line --device smooth.toml --shots 2000 --budget 0 --seed 3 --out"


def test_the_main_job_flags_and_measures_the_hidden_line(main_job, summary):
    result = summary(main_job)
    assert (result["status"], result["seed"]) == ("converged", 1)
    assert result["iterations"][0]["interval_hz"] == pytest.approx([3 * HARMONIC_HZ, 4 * HARMONIC_HZ])
    (line,) = result["lines"]
    assert line["center_hz"] == pytest.approx(3.5 * HARMONIC_HZ, abs=0.05 * HARMONIC_HZ)
    assert line["fwhm_hz"] == pytest.approx(187_500, rel=0.25)
    assert line["fwhm_hz"] * line["height_per_s"] == pytest.approx(187_500 * 111_385, rel=0.12)
    verdicts = {check["name"]: check["verdict"] for check in result["checks"]}
    assert "skipped" not in (verdicts["holdout"], verdicts["drift"])
    written = {path.name for path in main_job.iterdir()}
    assert written >= {"sequences.csv", "counts.csv", "spectrum.csv", "report.html", "runs.db"}
    assert "next_sequences.csv" not in written


def test_a_run_is_never_overwritten(ccqns, run_folder):
    before = {path: path.read_bytes() for path in run_folder.glob("*.*")}
    Path("counts.csv").write_bytes(before[run_folder / "counts.csv"])
    assert ccqns("run gaussian-line --out run").refused("--resume")
    assert ccqns("run gaussian-line --out run --resume --shots 5").refused("shots changed from 10000 to 5")
    assert ccqns("run gaussian-line --out run --resume --device smooth.toml").refused("device changed")
    assert ccqns("run quantum-bath --out run --resume").refused("protocol changed")
    assert ccqns("analyze --sequences run/sequences.csv --counts counts.csv --out run").refused("overwritten")
    simulate = "simulate --sequences sequences.csv --device smooth.toml --shots 10 --out run/counts.csv"
    assert ccqns(simulate).refused("overwritten")
    assert {path: path.read_bytes() for path in run_folder.glob("*.*")} == before


@pytest.mark.usefixtures("no_report")
def test_a_timeout_gives_one_message_and_the_run_resumes_without_its_flags(ccqns, monkeypatch):
    assert ccqns(SMALL_RUN, "whole").code == 0
    real, calls = SimulatedBackend.run, []

    def flaky(self, *args, **kwargs):
        calls.append(None)
        if len(calls) == 9:
            raise TimeoutError("no answer from the digitiser")
        return real(self, *args, **kwargs)

    monkeypatch.setattr(SimulatedBackend, "run", flaky)
    broken = ccqns(SMALL_RUN, "broken")
    assert (broken.code, broken.err.count("\n")) == (1, 1)
    assert "digitiser" in broken.err
    assert "unfinished: it has 1" in ccqns("analyze broken --out so_far").err
    advice = broken.err.partition("ccqns ")[2]
    assert ccqns(advice).code == 0
    assert Path("broken/counts.csv").read_bytes() == Path("whole/counts.csv").read_bytes()


@posix_only
@pytest.mark.usefixtures("no_report")
def test_kill_9_loses_nothing_even_beside_a_labs_own_packages(ccqns):
    for name in ("experiments", "drivers"):
        Path(name).mkdir()
        Path(name, "__init__.py").write_text("raise SystemExit('The lab package was imported.')")
    command = [sys.executable, "-m", "ccqns_experiments", *SMALL_RUN.split(), "killed"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None and not Path("killed/counts.csv").exists():
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            second = ccqns(SMALL_RUN, "killed", "--resume")
        finally:
            process.kill()
    assert second.refused("one writer")
    assert not Path("killed/report.html").exists()
    shutil.copy("smooth.toml", "moved.toml")
    assert ccqns(SMALL_RUN, "killed", "--resume", "--device", "moved.toml").code == 0
    assert ccqns(SMALL_RUN, "whole").code == 0
    assert Path("killed/counts.csv").read_bytes() == Path("whole/counts.csv").read_bytes()


@posix_only
def test_sigterm_switches_the_outputs_off_and_keeps_the_counts(ccqns, monkeypatch):
    start, outputs = VirtualInstrument.start, []

    def start_then_terminate(self):
        start(self)
        if Path("out/counts.csv").exists():
            outputs.append(self.output.cache)
            assert self.output()
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(VirtualInstrument, "start", start_then_terminate)
    stopped = ccqns("run gaussian-line --station virtual --shots 400 --out out")
    assert (stopped.code, stopped.err.count("Error")) == (1, 1), stopped.err
    assert "Stopped" in stopped.err
    assert [output.get() for output in outputs] == [False]
    assert {row.shots for row in read_measurements("out/counts.csv").rows} == {100}


@pytest.mark.usefixtures("no_report")
def test_a_protocol_file_sets_sequences_shots_and_limits(ccqns, summary):
    Path("lab").mkdir()
    Path("lab/ramsey.csv").write_text(
        "sequence,cycle_ns,repetitions,start_ns,area_pi,width_ns\nfree,900,1,,,\n"
    )
    Path("lab/mine.toml").write_text(
        """
        shots = 3000
        passes = 2
        device = "../smooth.toml"
        limits = { min_width_ns = 24, max_rabi_mhz = 30, grid_ns = 4 }
        analysis = { budget = 0 }

        [[sequences]]
        kind = "paper"

        [[sequences]]
        kind = "file"
        path = "ramsey.csv"
        shots = 500

        [[sequences]]
        kind = "family"
        family = "cpmg"
        order = [2, 4]
        cycle_ns = 1200
        repetitions = 3

        [[sequences]]
        kind = "design"
        harmonics = 3
        """
    )
    assert ccqns("run lab/mine.toml").code == 0
    (folder,) = Path("runs").glob("mine-*")
    rows = read_measurements(folder / "counts.csv").rows
    visits = Counter((row.sequence, row.shots) for row in rows if (row.prepare, row.measure) == ("x+", "x"))
    assert [visits[key] for key in (("s8", 1500), ("free", 250), ("reference", 1500))] == [2, 2, 2]
    sequences = {each.name: each for each in read_sequences(folder / "sequences.csv")}
    assert len(sequences) == 8 + 1 + 2 + 3 + 4
    assert len(sequences["cpmg_4_3x1200ns"].pulses) == 4
    made = list(sequences.values())[9:]
    assert 0 < max(each.peak_rabi() for each in made) <= tau * 30e6
    steps = np.array([pulse.start for each in made for pulse in each.pulses]) / 4e-9
    assert steps == pytest.approx(steps.round())
    assert isinstance(summary(folder)["seed"], int)


@pytest.mark.parametrize(
    ("protocol", "flags", "cause"),
    [
        (
            'shot = 5\n[[sequences]]\nkind = "paper"',
            "",
            "line 1: The key 'shot' is unknown. Did you mean 'shots'",
        ),
        ('[[sequences]]\nkind = "papr"', "", "Did you mean 'paper'"),
        ('[sequences]\nkind = "paper"', "", "names no device"),
        (
            'sequences = {kind="family", family="ramsey", cycle_ns=900}',
            "--device smooth.toml --method comb",
            "comb",
        ),
        ('[sequences]\nkind = "file"\npath = "gone.csv"', "--device smooth.toml", "gone.csv"),
        ('[[sequences]]\nkind = "paper"\n' * 2, "--device smooth.toml", "'s1' is used twice"),
        (
            '[sequences]\nkind = "paper"',
            "--device smooth.toml --model lorenzian",
            "Did you mean 'lorentzian'",
        ),
        ('[sequences]\nkind = "paper"', "--device smooth.toml --station virtual", "--station is given too"),
    ],
)
def test_a_bad_protocol_is_refused_and_leaves_no_folder(ccqns, protocol, flags, cause):
    Path("bad.toml").write_text(protocol)
    assert ccqns(f"run bad.toml --out out {flags}").refused(cause)
    assert not Path("out").exists()
