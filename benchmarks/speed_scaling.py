"""How time and memory grow with ten times the job."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
from speed_product import run_command
from speed_timing import Row, best_time

from ccqns_lab import paper_sequences
from ccqns_lab.control.filters import train_filter
from ccqns_lab.io.sequences import write_sequences
from ccqns_sim import bundled_device, simulate

# Ten times the work, with room for a Fourier transform's logarithm and for caches that it outgrows.
LINEAR = 15
SEQUENCES = paper_sequences()[2:4]
_NAMES = count()


def simulation(device: str, *, traces: int = 1 << 15, copies: int = 1, repetitions: int = 10) -> None:
    # New names keep a repeat from finding its set-up cached.
    chosen = [replace(each, name=str(next(_NAMES)), repetitions=repetitions) for each in SEQUENCES * copies]
    simulate(chosen, bundled_device(device), shots=0, traces=traces, seed=1)


def filters(*, frequencies: int = 4000, repetitions: int = 10) -> None:
    for each in SEQUENCES:
        train_filter(
            replace(each, repetitions=repetitions), np.linspace(0, 16 * each.fundamental, frequencies)
        )


def growth(measure: str, work: Callable[..., None], limit: float, **larger: int) -> Row:
    factor = best_time(partial(work, **larger), 2) / best_time(work, 4)
    return Row(measure, f"{factor:.1f}× the time", f"at most {limit:g}×", factor <= limit)


def memory(traces: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_sequences(f"{folder}/sequences.csv", SEQUENCES)
        files = ["--sequences", f"{folder}/sequences.csv", "--out", f"{folder}/out.csv"]
        return run_command(
            "simulate", *files, "--device", "gaussian-line", "--shots=0", f"--traces={traces}"
        )[1]


def rows() -> Iterator[Row]:
    sampled = partial(simulation, "gaussian-line")
    yield growth("Monte Carlo, 10× the traces", sampled, LINEAR, traces=10 << 15)
    yield growth("Monte Carlo, 10× the sequences", sampled, LINEAR, copies=10)
    yield growth("Monte Carlo, 10× the repetitions", sampled, LINEAR, repetitions=100)
    yield growth("Markov noise, 10× the repetitions", partial(simulation, "quantum-bath"), 2, repetitions=100)
    yield growth("Filters, 10× the frequencies", filters, LINEAR, frequencies=40_000)
    yield growth("Filters, 10× the repetitions", filters, 2, repetitions=100)
    small, large = memory(400_000), memory(4_000_000)
    result = f"{small / 1e6:.0f} MB, then {large / 1e6:.0f} MB"
    yield Row("Peak memory, 10× the traces", result, "within 10%", large < 1.1 * small)
