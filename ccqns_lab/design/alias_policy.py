"""The measurement that tells a line from its aliases."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.decays import DecayPoint, sweep_labels
from ccqns_lab.core.errors import InputError
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.verdict import Plan

_SHOTS = 10_000
_MOST_NAMED = 4
_SWEEP_MARGIN = 0.1
_STEPS_PER_DIP = 4


class AliasPolicy:
    """A line at f dips a train at every spacing m/2f with m odd, and its aliases have those dips too.

    They differ in where the first dip lies, and in how far apart the dips are.
    """

    def plan(self, found: Findings, budget: Budget) -> Plan:
        requests, warnings = [], []
        for index, alternatives in enumerate(found.aliases):
            if not (alternatives and found.fit.line(index).is_peak(found.fit.likelihood.bins.resolution)):
                continue
            hertz = np.array([each.noise.line(index)[0] for each in (found.fit, *alternatives)]) / (2 * np.pi)
            others = ", ".join(_in_hertz(each) for each in np.sort(hertz[1:])[:_MOST_NAMED])
            more = f" and {len(hertz) - 1 - _MOST_NAMED} more" * (len(hertz) - 1 > _MOST_NAMED)
            doubt = f"The line at {_in_hertz(hertz[0])} fits about as well at {others}{more}"
            if part := found.fit.part(DecayLikelihood):
                decays, _, nuisance = part
                point = decays.deepest_dip(found.fit.noise, nuisance, index)
                spacings, advice = _telling_spacings(point, hertz)
                warnings.append(
                    f"{doubt}, seen through other harmonics of the filter. To settle it, {advice}"
                )
                requests += [
                    Request(_train(point, spacing, budget), _SHOTS, role="alias") for spacing in spacings
                ]
            elif trains := found.fit.part(TomographyLikelihood):
                warnings.append(f"{doubt}. A spin lock at each would settle it.")
                requests += _locks(hertz, trains[0], budget)
        return Plan(budget.granted(requests), bool(warnings), tuple(warnings))


def _locks(hertz: np.ndarray, data: TomographyLikelihood, budget: Budget) -> Iterator[Request]:
    """As long as the longest train, on whose side lobes the candidates lie."""
    for frequency in hertz:
        with suppress(InputError):
            lock = spin_lock_sequence(
                "alias", 2 * np.pi * frequency, 2 * np.pi / data.bins.resolution, budget.limits
            )
            yield Request(lock, 2 * data.usual_shots, role="alias")


def _telling_spacings(point: DecayPoint, hertz: np.ndarray) -> tuple[np.ndarray, str]:
    """For each candidate, a spacing at which it dips and no lower one does, and the sweep in words."""
    spacing, pulses = point.total / max(point.flips, 1), max(point.flips, 1)
    if (spacings := 1 / (2 * hertz)).min() * (1 - _SWEEP_MARGIN) > point.pulse_width:
        outcome = "A line at f has its first dip at 1/2f."
    else:
        spacings, outcome = spacing + 1 / hertz, f"A line at f dips again 1/f after {spacing * 1e9:.4g} ns."
    low, high = (1 - _SWEEP_MARGIN) * spacings.min(), (1 + _SWEEP_MARGIN) * spacings.max()
    step = 1 / (hertz.max() * pulses * _STEPS_PER_DIP)
    label = sweep_labels([replace(point, total=point.total * k) for k in range(1, 5)])[0]
    return spacings, (
        f"measure {label} at spacings from {low * 1e9:.4g} to {high * 1e9:.4g} ns, in steps of "
        f"{step * 1e9:.2g} ns or less. {outcome}"
    )


def _train(point: DecayPoint, spacing: float, budget: Budget) -> PulseSequence:
    """CPMG with as many pulses as the point's sequence."""
    pulses, grid = max(point.flips, 1), min(budget.limits.grid, spacing / 100)
    width = point.pulse_width or min(budget.limits.min_width, spacing / 4)
    starts = np.round(((np.arange(pulses) + 0.5) * spacing - width / 2) / grid) * grid
    cycle = max(round(pulses * spacing / grid) * grid, starts[-1] + width)
    return PulseSequence("alias", cycle, 1, tuple(Pulse(start, np.pi, width) for start in starts))


def _in_hertz(frequency: float) -> str:
    prefix, unit = next(
        each for each in (("M", 1e6), ("k", 1e3), ("", 1.0)) if frequency >= each[1] or not each[0]
    )
    return f"{frequency / unit:.4g} {prefix}Hz"
