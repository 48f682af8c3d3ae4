import json
from pathlib import Path

import numpy as np
import pytest

from ccqns_lab import read_measurements, read_model, read_sequences

pytestmark = pytest.mark.usefixtures("no_report")

SIMULATE = "simulate --sequences sequences.csv --device smooth.toml --shots 1e4 --seed 1 --out counts.csv"
ANALYZE = "analyze --sequences sequences.csv --counts counts.csv --out out"


def append(target, source):
    with Path(target).open("a") as file:
        file.write(Path(source).read_text())


def test_analysing_a_run_again_repeats_its_result(ccqns, run_folder):
    shown = ccqns("analyze run --out again")
    assert shown.code == 0
    assert "converged" in shown.out
    assert "3.6" in shown.out
    for name in ("spectrum.csv", "counts.csv", "sequences.csv"):
        assert Path("again", name).read_bytes() == (run_folder / name).read_bytes()


def test_the_file_loop_reaches_the_answer_of_the_live_loop(ccqns, data_dir, main_job, summary):
    rows = (data_dir / "gaussian_line/counts.csv").read_text().splitlines(keepends=True)
    Path("counts.csv").write_text("".join(row for row in rows if not row.startswith("refine")))
    device = data_dir / "gaussian_line/device.toml"
    assert ccqns(ANALYZE).code == 0
    assert summary(Path("out"))["status"] == "needs_more"
    for seed in range(4):
        if Path("out/next_sequences.csv").exists():
            simulate = f"simulate --sequences out/next_sequences.csv --seed {seed} --out more.csv --device"
            assert ccqns(simulate, device).code == 0
            append("sequences.csv", "out/next_sequences.csv")
            append("counts.csv", "more.csv")
            assert ccqns(ANALYZE).code == 0
    assert summary(Path("out"))["status"] == "converged"
    (by_files,), (live,) = (summary(folder)["lines"] for folder in (Path("out"), main_job))
    for key in ("center_hz", "fwhm_hz", "height_per_s"):
        assert abs(by_files[key] - live[key]) < 4 * np.hypot(by_files[f"{key}_stderr"], live[f"{key}_stderr"])


def test_a_folder_keeps_its_options_until_a_flag_changes_them(ccqns, summary):
    ccqns(SIMULATE)
    assert ccqns(ANALYZE, "--method", "comb", "--budget", 3, "--max-rabi-mhz", 80).code == 0
    Path("counts.csv").unlink()
    assert ccqns("analyze out --budget 2").code == 0
    settings = summary(Path("out"))["settings"]
    assert (settings["method"], settings["budget"], settings["max_rabi_mhz"]) == ("comb", 2, 80)


def test_several_counts_files_add_up(ccqns):
    ccqns(SIMULATE)
    ccqns(SIMULATE.replace("counts.csv", "more.csv"), "--seed", 2)
    assert ccqns(ANALYZE, "--counts", "counts.csv").refused("twice")
    assert ccqns(ANALYZE, "--counts", "more.csv").code == 0
    assert read_measurements("out/counts.csv").grid("s3").shots.tolist() == [[20_000] * 3] * 6


def test_counts_added_to_the_folders_own_copy_are_not_overwritten(ccqns):
    ccqns(SIMULATE)
    ccqns(ANALYZE)
    append("out/counts.csv", "counts.csv")
    both = Path("out/counts.csv").read_bytes()
    assert ccqns(ANALYZE).refused("not an unchanged copy")
    assert ccqns("analyze out").code == 0
    assert ccqns(ANALYZE).refused("not an unchanged copy")
    assert Path("out/counts.csv").read_bytes() == both


def test_decay_data_can_be_analysed_again_and_predict(ccqns, summary):
    white = 2e4
    points = [(pulses, total) for pulses in (1, 2, 4, 8) for total in np.linspace(4e3, 6e4, 8)]
    lines = [f"{pulses},{total},{np.exp(-2e-9 * white * total)},0.005" for pulses, total in points]
    Path("decay.txt").write_text("\n".join(["pulses,total_ns,coherence,stderr", *lines]))
    assert ccqns("analyze --decay decay.txt --out first --method comb").refused("--method")
    assert ccqns("analyze --decay decay.txt --out first").code == 0
    assert ccqns("analyze first --out second").code == 0
    assert summary(Path("second"))["estimates"] == pytest.approx(
        summary(Path("first"))["estimates"], rel=1e-4
    )
    Path("echo.csv").write_text(
        "sequence,cycle_ns,repetitions,start_ns,area_pi,width_ns\ne,20000,1,9990,1,20\n"
    )
    assert ccqns("predict second --sequences echo.csv --out p.csv").code == 0
    assert read_measurements("p.csv").grid("e").mean[2, 1] == pytest.approx(np.exp(-4e-5 * white), abs=0.01)


def test_doubts_about_the_input_are_shown_and_stored(ccqns, summary):
    ccqns(SIMULATE)
    Path("counts.csv").write_bytes(b"# Messung f\xfcr Qubit 3\n" + Path("counts.csv").read_bytes())
    append("sequences.csv", "sequences.csv")
    # The doubled pulses fit nothing, and the search would spend its whole limit on them.
    shown = ccqns(f"{ANALYZE} --max-evaluations 200")
    stored = summary(Path("out"))["warnings"]
    assert any("appended twice" in warning for warning in stored)
    assert [f"Warning: {warning}" for warning in stored] == shown.err.splitlines()


def test_a_newer_format_is_refused(ccqns, run_folder, summary):
    (run_folder / "summary.json").write_text(json.dumps(summary(run_folder) | {"format": 4}))
    for line in (
        "analyze run",
        "run gaussian-line --resume --out run",
        "predict run --sequences sequences.csv --out p",
    ):
        assert ccqns(line).refused("newer")


def test_decay_tables_of_any_reading_enter_one_fit_and_give_the_times(ccqns, data_dir, summary, tmp_path):
    waits = np.linspace(0, 40, 30)
    rows = "".join(f",{wait:.3f},2000,{round(1900 * np.exp(-wait / 8))},T1\n" for wait in waits)
    (tmp_path / "t1.csv").write_text(f"pulses,total_us,shots,ones,family\n{rows}")
    outcome = ccqns("analyze --decay t1.csv --out out --decay", data_dir / "decays/t1_limited.csv")
    estimates = summary(tmp_path / "out")["estimates"]
    assert (estimates["t1_s"], estimates["t2_echo_s"]) == pytest.approx((8e-6, 14.2e-6), rel=0.05)
    assert all(word in outcome.out for word in ("T1", "T2, echo"))
    assert ccqns("analyze out --out again").code == 0
    assert summary(tmp_path / "again")["estimates"] == pytest.approx(estimates, rel=1e-3)


def test_t1_is_kept_with_the_folder(ccqns, data_dir, summary, tmp_path):
    assert "includes it" in ccqns("analyze --out out --decay", data_dir / "decays/t1_limited.csv").err
    assert ccqns("analyze out --t1-us 8").err == ccqns("analyze out").err == ""
    assert summary(tmp_path / "out")["estimates"]["t1_s"] == pytest.approx(8e-6)
    assert ccqns("analyze out --t1-us -1").code == 2


def test_aliases_reach_the_summary_and_the_next_sequences(ccqns, data_dir, summary, tmp_path):
    outcome = ccqns("analyze --out out --decay", data_dir / "decays/alias_spin_xy8.csv")
    found = summary(tmp_path / "out")
    (line,) = found["lines"]
    assert (found["status"], line["shape"]) == ("needs_more", "spin")
    assert [line["center_hz"], *line["aliases_hz"]] == pytest.approx([1.375e6, 4.1e6], rel=0.02)
    assert "at spacings from" in outcome.err
    assert len(read_sequences(tmp_path / "out/next_sequences.csv")) == 2


def test_decays_join_a_runs_counts(ccqns, run_folder, summary, tmp_path):
    """The decays are those of the run's own noise model, so the two must agree."""
    model, times = read_model(run_folder), np.linspace(0.5e-6, 15e-6, 30)
    left = model.decay_response(1, times).coherence(model.noise)[0]
    rows = "".join(f"1,{time},{3 - 2 * value},0.02\n" for time, value in zip(times, left, strict=True))
    (tmp_path / "echo.csv").write_text(f"pulses,total_s,signal,stderr\n{rows}")
    assert (
        ccqns("analyze --sequences run/sequences.csv --counts run/counts.csv --decay echo.csv --out out").code
        == 0
    )
    assert ccqns("analyze out").code == 0
    found = summary(tmp_path / "out")
    assert (found["status"], len(found["lines"])) == ("converged", 1)
    assert found["estimates"]["contrast"] == pytest.approx(-2, rel=0.02)
