"""Sequences outside the comb family, which a fit must predict."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.control.bounds import shortest_width
from ccqns_lab.control.purpose import Purpose
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.forward.train import Train

# Alternate gaps are longer and shorter by this share, which becomes |F(0)| over the duration.
_IMBALANCES = (0.0, 0.15, 0.3, 0.5)
_BAND_PERCENTILES = (30, 75, 45, 60)
_GOLDEN = (np.sqrt(5) - 1) / 2


def holdout_sequences(sequences: Sequence[PulseSequence], limits: DriveLimits) -> list[PulseSequence]:
    """Uneven trains of π pulses in the sequences' band, with a growing response at zero frequency."""
    duration = 0.6 * np.median([sequence.duration for sequence in sequences])
    longest = min(0.45 * duration, 2.7 * np.median([sequence.cycle for sequence in sequences]))
    peaks = [Train.of(sequence).weight_quantile(0.5) for sequence in sequences[:: 1 + len(sequences) // 16]]
    parts = 2 if limits.one_pulse else 1
    part_width = shortest_width(np.pi / parts, limits)
    width = parts * part_width
    found = []
    for index, (imbalance, percentile) in enumerate(zip(_IMBALANCES, _BAND_PERCENTILES, strict=True)):
        cycle = round(longest * (1 - 0.07 * index) / limits.grid) * limits.grid
        fitting = 0.7 * (1 - imbalance) * cycle / (width + limits.grid)
        wanted = max(np.percentile(peaks, percentile) * cycle / np.pi, 2)
        count = 2 * int(min(wanted, fitting, (limits.max_pulses or np.inf) / parts) / 2)
        if count:
            order = np.arange(count)
            gaps = (1 + imbalance * (-1) ** order) * (0.85 + 0.3 * ((order // 2 + index) * _GOLDEN % 1))
            centres = (np.cumsum(gaps) - gaps[0] / 2) * cycle / gaps.sum()
            starts = np.round((centres - width / 2) / limits.grid) * limits.grid
            pulses = tuple(
                Pulse(start + k * part_width, np.pi / parts, part_width)
                for start in starts
                for k in range(parts)
            )
            found.append(
                PulseSequence(Purpose("holdout").name(index + 1), cycle, round(duration / cycle), pulses)
            )
    return found
