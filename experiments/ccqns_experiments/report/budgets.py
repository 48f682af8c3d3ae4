"""The error budgets that a report shows: of a wait, of a decoupled wait and of a π pulse."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ccqns_lab.control.bounds import shortest_width
from ccqns_lab.control.families import standard_sequence
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.plot.advice import BudgetRow, budget_rows, figure_of
from ccqns_lab.plot.wording import amount
from ccqns_lab.results.budget import DRAWS, budget_of
from ccqns_lab.results.posterior import Infidelity, Posterior
from ccqns_lab.results.result import Result

# Of the coherence time. The errors are then of a few percent, and add.
_SHARE = 0.2
# Where the drive is not known, pulses take up this share of the wait.
_IDEAL_WIDTH = 1e-3


class ShownBudget(NamedTuple):
    title: str
    total: str
    rows: list[BudgetRow]
    unmeasured: float


@serial_algebra
def usual_budgets(
    result: Result, sequences: Sequence[PulseSequence], settings: Mapping[str, Any]
) -> list[ShownBudget]:
    """Those that the data constrain. A result without a model has none."""
    if result.model is None or result.target == "record":
        return []
    limits = None
    if stated := {key: settings[key] for key in LimitsTable.model_fields if key in settings}:
        limits = LimitsTable(**stated).limits()
    elif any(sequence.pulses for sequence in sequences):
        limits = limits_of(sequences)
    longest = math.tau / result.model.bins.resolution
    posterior, shown = Posterior(result, longest, DRAWS), []
    for title, sequence in _usual_sequences(result, longest, limits, posterior.knows_slow_noise):
        budget = budget_of(Infidelity(posterior, sequence))
        rows = list(budget_rows(budget, result.model))
        shown.append(ShownBudget(title, figure_of(budget.total), rows, budget.unmeasured))
    return shown


def _usual_sequences(
    result: Result, longest: float, limits: DriveLimits | None, knows_slow_noise: bool
) -> Iterator[tuple[str, PulseSequence]]:
    def wait(key: str) -> float:
        time = result.estimates[key].value if key in result.estimates else longest
        return float(f"{_SHARE * min(time, longest):.1g}")

    if knows_slow_noise or "t2_star_s" in result.estimates:
        free = PulseSequence("free", wait("t2_star_s"))
        yield f"A plain wait of {amount(free.duration, 's')}", free
    time = wait("t2_echo_s")
    drive = limits or DriveLimits(min_width=_IDEAL_WIDTH * time, grid=_IDEAL_WIDTH * time / 2)
    with suppress(InputError):
        xy4 = standard_sequence("xy4", cycle=time, limits=replace(drive, max_pulses=None))
        yield f"A wait of {amount(xy4.duration, 's')} under XY4", xy4
    if limits:
        width = shortest_width(math.pi, limits)
        plain = PulseSequence("x", width, pulses=(Pulse(0, math.pi, width, math.pi / 2),))
        yield f"A plain π pulse of {amount(width, 's')}", plain
