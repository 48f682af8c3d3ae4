"""Where to resample the comb, and the sequences that do it."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from ccqns_lab.control.requests import Request, next_names
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import tone_pulses
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.inference.comb import FINEST, Comb
from ccqns_lab.targets.oldcomb.smooth import TRIAL_WIDTH
from ccqns_lab.targets.oldcomb.survey import Pass

_SHOTS_FOR_EXPECTATIONS = 100_000
_FEWEST_SHOTS = 1_000
# The decay I_{x,1} to aim for. Much more would sink a tone into the shot noise and the higher orders.
_DECAY = 1.5
_LONGEST = 2.0  # Of the base trains.


def midpoint(interval: tuple[float, float]) -> list[float]:
    return [(interval[0] + interval[1]) / 2]


def subdivision(comb: Comb, center: float) -> list[float]:
    """Two points beside the sample nearest to `center`, each halfway to its next neighbour.

    After a midpoint these are the quarter points. Where the grid is already finest, the neighbours repeat.
    """
    nodes = np.union1d(np.append(0, comb.real), comb.positions)
    index = int(np.clip(np.abs(nodes - center).argmin(), 1, len(nodes) - 2))
    node, points = nodes[index], []
    for neighbour in nodes[[index - 1, index + 1]]:
        half = (node + neighbour) / 2
        points.append(
            half if (half * FINEST).is_integer() else neighbour if neighbour in comb.positions else node
        )
    return sorted(
        {float(each) for each in points if each not in comb.real}, key=lambda each: abs(each - center)
    )


def usual_shots(comb: Comb, measurements: Measurements) -> int:
    """The shots that the base sequences typically have for a setting."""
    if not measurements.are_counts:
        return _SHOTS_FOR_EXPECTATIONS
    shots = np.array([measurements.grid(each.name).shots for each in comb.base])
    return max(int(np.median(shots[shots > 0])), _FEWEST_SHOTS)


def requests_at(
    positions: Sequence[float], scored: Pass, limits: DriveLimits, taken: Iterable[str], shots: int
) -> tuple[Request, ...]:
    """A tone for each position, in the shortest multiple of the base cycle that has a harmonic there."""
    comb, requests = scored.readings.comb, []
    for name, position in zip(next_names(taken, len(positions)), positions, strict=True):
        turns, multiple = Fraction(position).as_integer_ratio()
        cycle = multiple * comb.cycle
        duration = min(_DECAY / _expected_level(scored, position), _LONGEST * comb.duration)
        pulses = tone_pulses(turns, cycle, limits)
        requests.append(Request(PulseSequence(name, cycle, max(round(duration / cycle), 1), pulses), shots))
    return tuple(requests)


def _expected_level(scored: Pass, position: float) -> float:
    """The smooth spectrum there, with the fitted lines, and with a line that would explain the residual."""
    comb, cells = scored.readings.comb, scored.smooth.cells
    level = np.interp(position * comb.fundamental, cells.centres, scored.fit.spectrum + scored.line_spectrum)
    # Weight A at a distance of half the spacing leaves |Δ| = 2A/π.
    nearby = np.abs(scored.scores.residual[np.abs(comb.imaginary - position) < 1])
    hidden = np.pi / 2 * nearby.min() / TRIAL_WIDTH if nearby.size else 0.0
    return float(max(level + hidden, 1e-3 / comb.duration))
