"""Kill a seeded run at random moments, resume it each time, and compare it with an unbroken one.

python benchmarks/resume.py [--kills 20] [--seed 0]
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from qcodes.dataset import connect, load_by_id

from ccqns_lab.io.counts import read_measurements

RUN = [sys.executable, "-m", "ccqns_experiments", "run", "gaussian-line", "--seed", "1", "--method", "comb"]
SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)


def stored_rows(folder: Path) -> int:
    path = folder / "counts.csv"
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def run_and_kill(folder: Path, rows: int, delay: float, number: signal.Signals) -> bool:
    """Send the signal `delay` seconds after the run has stored `rows`. True if it was still going then."""
    with subprocess.Popen(
        [*RUN, "--out", str(folder), "--resume"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        # A shell starts background jobs with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout is not None
        process.stdout.readline()
        while process.poll() is None and stored_rows(folder) < rows:
            time.sleep(0.001)
        time.sleep(delay)
        process.send_signal(number)
        return process.wait() != 0


def database_rows(folder: Path) -> list[tuple]:
    table = load_by_id(1, connect(folder / "runs.db")).to_pandas_dataframe()
    return list(table[["sequence", "prepare", "measure", "shots", "ones"]].itertuples(index=False, name=None))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        subprocess.run([*RUN, "--out", str(whole)], check=True, stdout=subprocess.DEVNULL)
        total, landed = stored_rows(whole), 0
        # Moments are drawn in rows, not in seconds, most of which would fall in Python's start-up.
        for rows in sorted(rng.randrange(total) for _ in range(arguments.kills)):
            number = rng.choice(SIGNALS)
            rows = min(max(rows, stored_rows(broken) + 1), total)
            landed += run_and_kill(broken, rows, rng.uniform(0, 0.02), number)
            print(f"{number.name} with {stored_rows(broken)} of {total} rows stored", flush=True)
        subprocess.run([*RUN, "--out", str(broken), "--resume"], check=True, stdout=subprocess.DEVNULL)
        same = {
            name: (whole / name).read_bytes() == (broken / name).read_bytes()
            for name in ("counts.csv", "sequences.csv", "spectrum.csv")
        }
        counts = [tuple(vars(row).values()) for row in read_measurements(whole / "counts.csv").rows]
        same["runs.db"] = database_rows(broken) == counts
    print(f"{landed} of {arguments.kills} signals stopped a run.")
    for name, equal in same.items():
        print(f"{name}: {'the same as in' if equal else 'DIFFERENT from'} the unbroken run")
    return int(not all(same.values()) or landed < arguments.kills)


if __name__ == "__main__":
    raise SystemExit(main())
