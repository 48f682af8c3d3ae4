"""How time and memory grow with ten times the job."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count

import numpy as np
from distributed import Client, LocalCluster
from speed_product import decay_points, run_command
from speed_timing import Row, best_time

from ccqns_lab import Measurements, PulseSequence, analyze, analyze_decay, paper_sequences, standard_sequence
from ccqns_lab.control.filters import train_filter
from ccqns_lab.core.parallel import usable_cores
from ccqns_lab.io.sequences import write_sequences
from ccqns_sim import Device, bundled_device, simulate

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


def long_filter(*, pulses: int = 100) -> None:
    train_filter(standard_sequence("uhrig", cycle=20e-3, order=pulses), np.linspace(0, 1e6, 10_000))


def decays(*, times: int = 250) -> None:
    analyze_decay(decay_points(times))


@cache
def counted(copies: int) -> tuple[list[PulseSequence], Measurements]:
    """Each copy of the paper's sequences has a cycle of its own."""
    trains = [
        replace(each, name=f"{each.name}_{k}", cycle=each.cycle + k * 4e-9)
        for each in paper_sequences()
        for k in range(copies)
    ]
    device = Device(noise=[{"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2e6}])
    return trains, simulate(trains, device, shots=10_000, seed=1, reference=True)


def analysis(*, copies: int = 1) -> None:
    analyze(*counted(copies))


def on_dask() -> Row:
    """A local cluster with Dask's own settings, of one worker for each core."""
    run = partial(
        simulate, paper_sequences(), bundled_device("gaussian-line"), shots=0, traces=1 << 19, seed=1
    )
    with (
        LocalCluster(
            n_workers=usable_cores(), threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        factor = best_time(partial(run, client=client)) / best_time(run)
    return Row(
        "Monte Carlo on Dask workers", f"{factor:.2f}× the time on threads", "at most 1.2×", factor <= 1.2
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
    yield growth("Filters, 10× the pulses", long_filter, LINEAR, pulses=1000)
    yield growth("Analysis, 10× the decay points", decays, LINEAR, times=2500)
    yield growth("Analysis, 10× the sequences", analysis, LINEAR, copies=10)
    yield on_dask()
    small, large = memory(400_000), memory(4_000_000)
    result = f"{small / 1e6:.0f} MB, then {large / 1e6:.0f} MB"
    yield Row("Peak memory, 10× the traces", result, "within 10%", large < 1.1 * small)
