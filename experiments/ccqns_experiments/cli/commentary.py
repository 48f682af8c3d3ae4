"""What a run says as it goes."""

import math
from collections.abc import Sequence

from rich.progress import Progress

from ccqns_experiments.acquisition.loop import Observer
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.cli.display import say
from ccqns_lab.control.requests import Request, required_settings, shots_of_round
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.design.auto_policy import USUAL_SHOTS
from ccqns_lab.design.timed_shots import TimedBlock
from ccqns_lab.plot.wording import amount
from ccqns_lab.results.result import Result

_MOST_NAMED = 6


class Commentary(Observer):
    def __init__(self, bar: Progress, prefix: str) -> None:
        self._bar, self._prefix = bar, prefix

    def measured(self, round_number: int, done: int, total: int) -> None:
        doing = "measuring" if done < total else "analysing"
        self._bar.update(
            self._bar.task_ids[0],
            description=f"Round {round_number + 1}: {doing}",
            completed=done,
            total=total + 1,
        )

    def analysed(self, round_number: int, result: Result) -> None:
        parts = []
        if result.iterations:
            last = result.iterations[-1]
            if last.chi is not None:
                parts.append(f"χ* = {last.chi:.3f}")
            if last.interval is not None:
                low, high = (amount(omega / math.tau, "Hz") for omega in last.interval)
                parts.append(f"flagged {low} to {high}")
        names = ", ".join(request.sequence.name for request in result.requests)
        names = names if len(result.requests) <= _MOST_NAMED else f"{len(result.requests)} sequences"
        parts.append(f"measuring {names} next" if names else "nothing more to measure")
        say(f"{self._prefix}Round {round_number + 1}: {'; '.join(parts)}.")


class AutoCommentary(Commentary):
    """Says how long the qubit will be busy. Trains to come count as long as the last CPMG trains."""

    def __init__(self, bar: Progress, prefix: str, options: AnalysisOptions, meter: Meter) -> None:
        super().__init__(bar, prefix)
        self._options, self._rep_delay = options, meter.rep_delay
        self._total = options.total_shots or USUAL_SHOTS
        self._now = self._later = 0.0
        self._action = "measure the first round"

    def planned(self, round_number: int, requests: Sequence[Request], earlier: int) -> None:
        shots = shots_of_round(requests)
        own = [
            (request, request.shots * len(required_settings("psd", request.sequence))) for request in requests
        ]
        self._now = sum(each.sequence.duration * count for each, count in own) + shots * self._rep_delay
        lengths = [
            request.sequence.duration
            for request in requests
            if request.sequence.purpose.kind in ("cpmg", "scan")
        ]
        left = max(self._total * (0.9 if self._options.record else 1) - earlier - shots, 0)
        self._later = left * (self._rep_delay + sum(lengths) / max(len(lengths), 1)) + self._options.record
        rest = f", and the rest of the run {'about' if lengths else 'at least'} {_duration(self._later)}"
        say(
            f"{self._prefix}Round {round_number + 1}: {self._action}. {shots:,} shots take the qubit "
            f"{_duration(self._now)}{rest * bool(self._later)}."
        )

    def measured(self, round_number: int, done: int, total: int) -> None:
        doing = "measuring" if done < total else "analysing"
        self._show(
            f"Round {round_number + 1}: {doing}", done, total, self._later + self._now * (1 - done / total)
        )

    def analysed(self, round_number: int, result: Result) -> None:
        self._action = result.iterations[-1].action
        if "p1_given_0" in result.estimates and not self._options.total_shots:
            contrast = 1 - sum(result.estimates[key].value for key in ("p1_given_0", "p0_given_1"))
            self._total = round(
                USUAL_SHOTS / max(contrast, 2 * result.estimates["p1_given_0"].stderr, 1e-3) ** 2
            )

    def recorded(self, done: int, blocks: Sequence[TimedBlock]) -> None:
        left = sum(block.shots * block.period for block in blocks[done:])
        if not done:
            say(
                f"{self._prefix}Slow noise: {sum(block.shots for block in blocks):,} timed shots "
                f"take the qubit {_duration(left)}."
            )
        self._show("Timed shots" if done < len(blocks) else "Analysing", done, len(blocks), left)

    def _show(self, doing: str, done: int, total: int, left: float) -> None:
        description = f"{doing}, {_duration(left)} of qubit time left"
        self._bar.update(self._bar.task_ids[0], description=description, completed=done, total=total + 1)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return amount(float(f"{seconds:.2g}"), "s") if seconds else "no time"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
