"""Filter functions of the paper's sequences, beside `filter_functions` with its periodic concatenation."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import filter_functions
import numpy as np
from speed_timing import Row, best_time, duration, speed_up, spread_time

from ccqns_lab import paper_sequences, standard_sequence
from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_sim.operators import PAULIS

FREQUENCIES = 4000
HARMONICS = 16
AGREEMENT = 1e-4

warnings.filterwarnings("ignore", module="filter_functions")


def ours(sequence: PulseSequence, omega: Floats) -> Floats:
    return (np.abs(train_filter(sequence, omega)) ** 2).sum(axis=0)


def peer(sequence: PulseSequence, omega: Floats, steps_per_pulse: int) -> Floats:
    """Piecewise constant segments, which are short only where the pulses are."""
    knots = sequence.knots(steps_per_pulse)
    lengths = np.diff(knots)
    rates = np.diff(sequence.drive_area(knots).imag) / lengths
    cycle = filter_functions.PulseSequence(
        [[PAULIS[2] / 2, rates]], [[PAULIS[3] / math.sqrt(2), np.ones_like(rates)]], lengths
    )
    cycle.cache_control_matrix(omega)
    train = filter_functions.concatenate_periodic(cycle, sequence.repetitions)
    return train.get_filter_function(omega)[0, 0].real


def coarsest_agreeing(sequence: PulseSequence, omega: Floats) -> tuple[int, float]:
    """The peer's steps a pulse, and the largest difference relative to the filter's peak."""
    known = ours(sequence, omega)
    # The peer's error falls as the square of the step, which a short trial turns into a first guess.
    trial = np.abs(peer(sequence, omega[::10], 32) - known[::10]).max() / known.max()
    steps = max(int(32 * math.sqrt(trial / AGREEMENT)), 4)
    while (difference := np.abs(peer(sequence, omega, steps) - known).max() / known.max()) > AGREEMENT:
        if steps > 1000:
            break
        steps = math.ceil(steps * max(math.sqrt(difference / AGREEMENT), 1.05))
    return steps, difference


def rows() -> Iterator[Row]:
    figures = []
    for sequence in paper_sequences():
        omega = np.linspace(0, HARMONICS, FREQUENCIES + 1)[1:] * sequence.fundamental
        steps, difference = coarsest_agreeing(sequence, omega)
        times = (
            spread_time(partial(ours, sequence, omega), 10),
            spread_time(partial(peer, sequence, omega, steps)),
        )
        figures.append((*times, difference))
    our_time, peer_time, _ = np.mean(figures, axis=0)
    worst = np.max(figures, axis=0)[2]
    yield Row(
        f"Filter functions on {FREQUENCIES:,} frequencies",
        f"{duration(our_time)} a sequence, within {worst:.1e} of the peer",
        f"within {AGREEMENT:.0e}",
        worst <= AGREEMENT,
    )
    yield speed_up("`filter_functions`", f"{duration(peer_time)} a sequence", peer_time / our_time, 50)
    train, omega = standard_sequence("uhrig", cycle=20e-3, order=1000), np.linspace(0, 1e6, 10_000)
    seconds = best_time(partial(train_filter, train, omega))
    yield Row("The filter of 1,000 pulses on 10⁴ frequencies", duration(seconds), "under 1 s", seconds < 1)
