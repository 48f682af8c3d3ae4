"""scipy.stats.qmc.Sobol against a stored table of direction numbers, which would spare its import."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc
from speed_timing import best_time, duration

from ccqns_sim.noise.traces import sobol_points

# What `simulate` draws first for the paper's eight sequences at 10⁴ shots.
DIMENSIONS, POINTS, REPLICATES = 32, 256, 8 * 16
BITS = 16
LOADED = "from ccqns_sim import SimulatedBackend, simulate"
RUN = "from ccqns_experiments.cli import main; main(['run', 'gaussian-line', '--seed', '1', '--out', 'run'])"
FROM_SCIPY = f"from_scipy({DIMENSIONS})"
FROM_TABLE = """
import numpy as np
from ccqns_sim.noise import traces
directions = np.loadtxt("directions.txt", dtype=np.uint16)
points = np.zeros((len(directions), 1), dtype=np.uint16)
for direction in directions.T:
    points = np.hstack([points, points ^ direction[:, None]])
from_scipy, traces.sobol_points = traces.sobol_points, lambda _: points
"""

Draw = Callable[[np.random.Generator], np.ndarray]


def shifted(rng: np.random.Generator) -> np.ndarray:
    return sobol_points(DIMENSIONS)[:, :POINTS] ^ rng.integers(2**BITS, size=(DIMENSIONS, 1), dtype=np.uint16)


def scrambled(rng: np.random.Generator) -> np.ndarray:
    return qmc.Sobol(DIMENSIONS, bits=BITS, seed=rng).random(POINTS).T * 2**BITS


def fresh_times(*steps: str) -> np.ndarray:
    """Seconds for each step in turn, in each of seven new processes. The shape is (steps, processes)."""
    timed = "".join(f"{step}\nmarks.append(time.perf_counter())\n" for step in ("", *steps))
    command = [sys.executable, "-c", f"import time\nmarks = []\n{timed}print(*marks)"]
    directions = sobol_points(DIMENSIONS)[:, 2 ** np.arange(12)]
    marks = []
    for _ in range(7):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "directions.txt"), directions, fmt="%d")
            marks.append(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1].split())
    return np.diff(np.array(marks, dtype=float)).T


def replicates(draw: Draw, count: int) -> list[np.ndarray]:
    return [draw(np.random.default_rng(index)) for index in range(count)]


def integration_error(draw: Draw) -> float:
    """The RMS error of one replicate's ⟨cos φ⟩ = e^(−1/2), for a unit normal φ spread over the dimensions."""
    weights = 1 / np.arange(1, DIMENSIONS + 1)
    phases = weights / np.linalg.norm(weights) @ ndtri((np.array(replicates(draw, 1000)) + 0.5) / 2**BITS)
    return math.sqrt(np.mean((np.cos(phases).mean(axis=1) - math.exp(-0.5)) ** 2))


def main() -> None:
    _, table, library = np.median(fresh_times(LOADED, FROM_TABLE, FROM_SCIPY), axis=1)
    print(f"| Points | Import and set-up | {REPLICATES} replicates | Error of one |\n|---|---|---|---|")
    # The table and scipy give the same points, so they differ only in their set-up.
    for name, set_up, draw in (
        ("Stored table, digital shift", table, shifted),
        ("scipy, digital shift", library, shifted),
        ("scipy, scrambled", library, scrambled),
    ):
        drawing = best_time(partial(replicates, draw, REPLICATES))
        print(f"| {name} | {duration(set_up)} | {duration(drawing)} | {integration_error(draw):.4f} |")
    # A run loads other parts of scipy anyway, so only what is left to load after it counts.
    run, added = fresh_times(FROM_TABLE + RUN, FROM_SCIPY)
    least, median, most = np.percentile(added / run, [0, 50, 100])
    print(f"\nWith the table, `ccqns run gaussian-line` takes {duration(np.median(run))}.")
    print(f"scipy adds {duration(np.median(added))}, or {median:.1%} (from {least:.1%} to {most:.1%}).")


if __name__ == "__main__":
    main()
