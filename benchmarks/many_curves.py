"""How `ccqns analyze --decay` grows with the number of curves: python benchmarks/many_curves.py.

Each run is a process of its own, report included. It needs a POSIX system.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

T2, LONGEST_SECONDS = 20e-6, 600
COMMAND = "import sys; from ccqns_experiments.cli import main; sys.exit(main(sys.argv[1:]))"


def write_curves(path: Path, curves: int) -> None:
    """Echoes of 20 points each, with a contrast of 0.7 and errors of 0.02."""
    random, lines = np.random.default_rng(1), ["pulses,total_ns,signal,stderr,curve"]
    for curve in range(curves):
        for time in np.linspace(1e-6, 60e-6, 20):
            signal = 0.2 + 0.7 * math.exp(-time / T2) + random.normal(0, 0.02)
            lines.append(f"1,{time * 1e9:.0f},{signal:.3f},0.02,r{curve}")
    path.write_text("\n".join(lines))


def limit_time() -> None:
    import resource

    resource.setrlimit(resource.RLIMIT_CPU, (LONGEST_SECONDS, LONGEST_SECONDS))


def cost(curves: int) -> tuple[float, float]:
    """CPU seconds and peak bytes. Both are infinite if the command fails, hangs or misses T2 by over 10%."""
    with tempfile.TemporaryDirectory() as folder:
        write_curves(table := Path(folder, "curves.csv"), curves)
        command = [sys.executable, "-c", COMMAND, "analyze", "--decay", str(table), "--out", f"{folder}/out"]
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, stdout=quiet, stderr=quiet, preexec_fn=limit_time) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            return math.inf, math.inf
        summary = json.loads(Path(folder, "out/summary.json").read_text(encoding="utf-8"))
    if summary["status"] != "converged" or abs(summary["estimates"]["t2_echo_s"] / T2 - 1) > 0.1:
        return math.inf, math.inf
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> int:
    costs = {curves: np.array(cost(curves)) for curves in (10, 100, 1000, 10_000)}
    print("| Curves | CPU time | Peak memory | Over a tenth as many |\n|---|---|---|---|")
    growths = {curves: own / costs.get(curves // 10, own) for curves, own in costs.items()}
    for curves, (seconds, memory) in costs.items():
        factors = "{:.1f}× and {:.1f}×".format(*growths[curves]) * (curves // 10 in costs)
        print(f"| {curves:,} | {seconds:.1f} s | {memory / 1e6:.0f} MB | {factors} |")
    return int(not (np.all(np.array(list(growths.values())) <= 15) and np.all(costs[1000] < (60, 1e9))))


if __name__ == "__main__":
    sys.exit(main())
