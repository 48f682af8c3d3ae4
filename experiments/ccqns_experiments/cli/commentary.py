"""What a run says as it goes."""

import math
from collections.abc import Sequence

from rich.progress import Progress

from ccqns_experiments.acquisition.cost import in_seconds
from ccqns_experiments.acquisition.observer import Forecast, Observer
from ccqns_experiments.cli.display import say
from ccqns_lab.design.timed_shots import TimedBlock
from ccqns_lab.plot.wording import amount
from ccqns_lab.results.result import Result

_MOST_NAMED = 6


class Commentary(Observer):
    def __init__(self, bar: Progress, prefix: str) -> None:
        self._bar, self._prefix = bar, prefix
        self._now = self._later = 0.0

    def announced(self, forecast: Forecast) -> None:
        say(forecast)

    def waiting(self, message: str) -> None:
        say(message)

    def planned(self, round_number: int, forecast: Forecast) -> None:
        self._now, self._later = forecast.now.playing, forecast.later.playing
        self._tell_of(round_number, forecast)

    def measured(self, round_number: int, done: int, total: int) -> None:
        doing = "measuring" if done < total else "analysing"
        left = self._later + self._now * (1 - done / total)
        self._show(f"Round {round_number + 1}: {doing}", done, total, left)

    def recorded(self, done: int, blocks: Sequence[TimedBlock]) -> None:
        left = sum(block.shots * block.period for block in blocks[done:])
        if not done:
            say(
                f"{self._prefix}Slow noise: {sum(block.shots for block in blocks):,} timed shots "
                f"take the qubit {in_seconds(left)}."
            )
        self._show("Timed shots" if done < len(blocks) else "Analysing", done, len(blocks), left)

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

    def _tell_of(self, round_number: int, forecast: Forecast) -> None:
        # The run's own forecast was that of its first round.
        if round_number:
            say(f"{self._prefix}Round {round_number + 1}: {_taking(forecast)}.")

    def _show(self, doing: str, done: int, total: int, left: float) -> None:
        description = f"{doing}, {in_seconds(left)} of qubit time left"
        self._bar.update(self._bar.task_ids[0], description=description, completed=done, total=total + 1)


class AutoCommentary(Commentary):
    """Says what each round is for, and how long the rest of the run will take."""

    _action = "measure the next round"

    def analysed(self, round_number: int, result: Result) -> None:
        self._action = result.iterations[-1].action

    def _tell_of(self, round_number: int, forecast: Forecast) -> None:
        action = self._action if round_number else "measure the first round"
        rest = f", and the rest of the run {'at least' if forecast.is_lower_bound else 'about'} "
        rest = f"{rest}{in_seconds(self._later)}" * bool(self._later)
        say(f"{self._prefix}Round {round_number + 1}: {action}. {_taking(forecast)}{rest}.")


def _taking(forecast: Forecast) -> str:
    return f"{forecast.shots:,} shots take the qubit {in_seconds(forecast.now.playing)}"
