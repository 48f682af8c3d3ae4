"""The error budget of an idle period or a gate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Estimate
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import Infidelity, Posterior, spread
from ccqns_lab.results.result import Result

DRAWS = 128


@dataclass(frozen=True)
class ErrorBudget:
    """Where a sequence's infidelity 1 − F comes from. Errors are half the posterior's middle 68%.

    The sources are `t1`, `slow` (dephasing that goes through under a tenth of a cycle during the sequence),
    `detuning`, `fluctuator`, `line1` and so on as in `NoiseModel.lines`, `background` (all other dephasing),
    `background_x`, `background_y`, `drive` (the amplitude's error and noise) and `pulses` (their loss). Those
    that the model lacks are left out.

    Attributes:
        total: The infidelity under all the noise.
        parts: What each source contributes, the largest first.
        without: The infidelity that would be left without each source.
        unmeasured: The share of the total that comes from frequencies which the data did not measure.
    """

    total: Estimate
    parts: Mapping[str, Estimate]
    without: Mapping[str, Estimate]
    unmeasured: float


@serial_algebra
def error_budget(fit: Result | NoiseModel, sequence: PulseSequence) -> ErrorBudget:
    """Share the infidelity of an idle period or a gate out among the sources of noise.

    The infidelity is r = (3 − tr RᵀM)/6, for the sequence's Bloch map M and its rotation R without noise. It
    is the mean over all input states. A source's part is ½[r(it alone) + r(all) − r(all but it)], so two
    sources that act together share what they add. The parts add up to the total unless it nears ⅓.

    Args:
        fit: A result, which also says what frequencies were measured, or its model.
        sequence: Any sequence. One without pulses is a plain wait.

    Returns:
        The total, the parts, and what removing each source would leave. None has a unit.

    Examples:
        Over 1 µs, white noise S costs 2·S·T/3 and relaxation T/(3·T1):

        >>> import numpy as np
        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> times = np.linspace(1e-6, 100e-6, 30)
        >>> points = [DecayPoint(n, t, np.exp(-3e4 * t), 0.002) for t in times for n in (0, 1, 16)]
        >>> budget = error_budget(analyze_decay(points, t1=50e-6), PulseSequence("wait", 1e-6))
        >>> round(budget.parts["t1"].value, 4), round(budget.without["t1"].value, 4)
        (0.0066, 0.0066)
    """
    if not isinstance(sequence, PulseSequence):
        raise InputError(f"The sequence must be a PulseSequence, but is a {type(sequence).__name__}.")
    return budget_of(Infidelity(Posterior(fit, sequence.duration, DRAWS), sequence))


def budget_of(infidelity: Infidelity) -> ErrorBudget:
    sources, total = infidelity.sources, infidelity()
    without = {source: infidelity([other for other in sources if other != source]) for source in sources}
    parts = {source: (infidelity([source]) + total - without[source]) / 2 for source in sources}
    order = sorted(sources, key=lambda source: -parts[source][0])
    return ErrorBudget(
        _estimate(total),
        {each: _estimate(parts[each]) for each in order},
        {each: _estimate(without[each]) for each in order},
        infidelity.unmeasured_share(),
    )


def _estimate(values: Floats) -> Estimate:
    return Estimate(float(values[0]), spread(values))
