"""Designs for the targets `psd` and `quantum`: one sequence for each harmonic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccqns_lab.control.bounds import in_mhz
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import ordered_map, serial_algebra
from ccqns_lab.design.appraisal import leakage, matrices_of, rehearsal
from ccqns_lab.design.result import Design
from ccqns_lab.design.rows import Row
from ccqns_lab.estimators.comb import FEWEST_POINTS

# Leakage and condition number: past the first pair a design is in doubt, past the second it is useless.
_GOAL, _WORST = (0.03, 2.0), (0.25, 6.0)


@serial_algebra
def design_second_order(
    target: str,
    harmonics: int,
    *,
    cycle: float,
    repetitions: int,
    limits: DriveLimits,
    seed: int,
    shots: int,
    client: Any = None,
) -> Design:
    """For `quantum` each sequence also comes with twice the repetitions, which reveals back-action."""
    if harmonics < FEWEST_POINTS or repetitions < 2:
        raise InputError(
            f"A comb needs at least {FEWEST_POINTS} harmonics and 2 repetitions, "
            f"but has {harmonics} and {repetitions}."
        )
    top = Row(harmonics - 1, harmonics, cycle, limits, seed)
    spin_lock_pulses(top.harmonic, cycle, limits)  # Refuses at once what no search could give.
    rows = [replace(top, harmonic=harmonic) for harmonic in range(harmonics)]
    made = (
        (spin_lock_pulses(harmonic, cycle, limits) for harmonic in range(harmonics))
        if limits.one_pulse
        else ordered_map(Row.best_pulses, rows, client=client)
    )
    sequences = tuple(PulseSequence(f"h{k}", cycle, repetitions, pulses) for k, pulses in enumerate(made))
    if target == "quantum":
        longer = min(2 * repetitions, caps.REPETITIONS)
        sequences += tuple(
            replace(sequence, name=f"{sequence.name}_long", repetitions=longer) for sequence in sequences
        )

    leaks, matrices = (
        np.array([leakage(sequence, harmonics) for sequence in sequences]),
        matrices_of(sequences, harmonics),
    )
    decay, rotation, mixing = matrices
    quality = _Quality(float(leaks.max()), max(decay.condition, rotation.condition))
    warnings: tuple[str, ...] = ()
    if limits.one_pulse:
        warnings = (
            f"Quarter turns leak {quality.leakage:.0%}, which biases the comb but not the continuous fit.",
        )
    elif quality.misses(_GOAL):
        doubt = (
            f"The design leaks {quality.leakage:.1%} with a condition number of {quality.condition:.3g}, "
            f"where {_GOAL[0]:.0%} and {_GOAL[1]:g} are the goals. The limit {_binding_limit(top)} binds."
        )
        if quality.misses(_WORST):
            raise InputError(f"{doubt} Relax it, lengthen the cycle, or ask for fewer harmonics.")
        warnings = (doubt,)
    expected, errors, more = rehearsal(sequences, harmonics, shots, quantum=target == "quantum")
    figures = {
        "peak_rabi_mhz": max(sequence.peak_rabi() for sequence in sequences) / 2e6 / np.pi,
        "most_pulses": float(max(len(sequence.pulses) for sequence in sequences)),
        "leakage": quality.leakage,
        "condition_zz": decay.condition,
        "condition_im_zx": rotation.condition,
        "re_over_im_zx": float(np.abs(mixing.values).max() / np.abs(rotation.values).max()),
    }
    return Design(
        target=target,
        sequences=sequences,
        figures=figures | errors,
        matrices=matrices + more,
        leakage=leaks,
        expected=expected,
        warnings=warnings,
    )


@dataclass(frozen=True)
class _Quality:
    leakage: float
    condition: float

    def misses(self, bounds: tuple[float, float]) -> bool:
        return self.leakage > bounds[0] or self.condition > bounds[1]


def _binding_limit(top: Row) -> str:
    """The limit whose lifting helps the highest harmonic most."""
    limits = top.limits
    lifted = {
        f"min_width of {limits.min_width * 1e9:g} ns": replace(limits, min_width=limits.min_width / 8),
        f"grid of {limits.grid * 1e9:g} ns": replace(limits, grid=limits.grid / 8),
    }
    if limits.max_rabi is not None:
        lifted[f"max_rabi of {in_mhz(limits.max_rabi)}"] = replace(limits, max_rabi=None)
    if limits.max_pulses is not None:
        lifted[f"max_pulses of {limits.max_pulses}"] = replace(limits, max_pulses=None)

    def cost(name: str) -> float:
        row = replace(top, limits=lifted[name])
        return row.cost(PulseSequence("trial", top.cycle, 1, row.best_pulses()))

    return min(lifted, key=cost)
