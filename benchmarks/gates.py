"""`ccqns run` through gates alone: on a simulated transmon, on the quantum bath, and on IBM's fake backends.

Run `python benchmarks/gates.py`. It needs the `ibm` extra, and prints the tables of docs/gates.md.
"""

import argparse
import contextlib
import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ccqns_sim
from ccqns_experiments.cli import main as ccqns
from ccqns_experiments.cli.ibm import ibm_backend
from ccqns_lab import read_model

GATES = "\n[gates]\nduration_ns = 24\ndt_ns = 4\n"
TOP_HZ, CYCLE = 1e6, 960e-9
FAKES = ("fake_torino", "fake_sherbrooke")


def with_gates(name: str, folder: Path) -> Path:
    bundled = Path(ccqns_sim.__file__).with_name("devices") / f"{name}.toml"
    (path := folder / f"{name}.toml").write_text(
        bundled.read_text(encoding="utf-8") + GATES, encoding="utf-8"
    )
    return path


def run(out: Path, *words: object) -> tuple[dict[str, Any], list[object]]:
    """The summary, and the cells for its status, lines, jobs and CPU time."""
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        if ccqns(["run", *map(str, words), "--out", str(out)]):
            raise SystemExit(1)
    summary, jobs = (json.loads((out / name).read_text("utf-8")) for name in ("summary.json", "jobs.json"))
    seconds = f"{time.process_time() - start:.0f} s"
    return summary, [f"`{summary['status']}`", len(summary["lines"]), len(jobs["job_ids"]), seconds]


def head(*titles: str) -> None:
    print(f"\n| {' | '.join(titles)} | Status | Lines | Jobs | CPU |\n{'|---' * (len(titles) + 4)}|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def transmon(folder: Path) -> None:
    path = with_gates("transmon", folder)
    head("Seed", "Median error", "Worst")
    for seed in range(3):
        summary, facts = run(out := folder / f"transmon{seed}", "auto", "--device", path, "--seed", seed)
        omega = 2 * np.pi * np.geomspace(1 / summary["estimates"]["t2_echo_s"], TOP_HZ, 60)
        errors = np.abs(
            read_model(out).spectrum(omega).real / ccqns_sim.load_device(path).spectrum(omega).real - 1
        )
        row(seed, f"{np.median(errors):.1%}", f"{errors.max():.1%}", *facts)


def bath(folder: Path) -> None:
    path = with_gates("quantum-bath", folder)
    _, facts = run(out := folder / "bath", "quantum-bath", "--device", path, "--seed", 0)
    device, table = ccqns_sim.load_device(path), pd.read_csv(out / "spectrum.csv")
    found = table[(table.quantity == "re_s_minus") & (table.estimator == "continuous")]
    hertz, (noise,), qubit = np.arange(1, 8) / CYCLE, device.noise, device.bath_qubit
    below, above = (
        1 / (2 * noise.rate_per_s + 2j * np.pi * (hertz + s * qubit.frequency_hz)) for s in (-1, 1)
    )
    true = 2 * noise.variance_rad_per_s**2 * qubit.polarization * (below - above).real
    misses = np.interp(hertz, found.f1_hz, found.value) - true
    head("Relative L2 error", "Worst harmonic")
    row(f"{np.linalg.norm(misses) / np.linalg.norm(true):.1%}", f"{np.abs(misses / true).max():.1%}", *facts)


def fakes(folder: Path) -> None:
    head("Backend", "dt", "T1: stated", "Found", "T2: stated", "Found")
    for name in FAKES:
        backend = ibm_backend(name)
        summary, facts = run(folder / name, "auto", "--backend", name, "--seed", 0)
        stated, found = backend.qubit_properties(0), summary["estimates"]
        times = [
            cell
            for key, true in (("t1_s", stated.t1), ("t2_echo_s", stated.t2))
            for cell in (
                f"{true * 1e6:.1f} µs",
                f"{found[key] * 1e6:.1f} ± {found[key + '_stderr'] * 1e6:.1f} µs",
            )
        ]
        row(f"`{name}`", f"{backend.dt * 1e9:.3g} ns", *times, *facts)


def main() -> None:
    parts = {each.__name__: each for each in (transmon, bath, fakes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--out", type=Path, help="Keep the runs in this new folder.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := arguments.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for name in [arguments.only] if arguments.only else parts:
            parts[name](folder)


if __name__ == "__main__":
    main()
