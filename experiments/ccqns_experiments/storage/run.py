"""A live run in a folder for each qubit, from its first or next batch to its results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ccqns_experiments.acquisition.cost import Allowance
from ccqns_experiments.acquisition.loop import Outcome, QubitRun, announce, opening_round, run_loop
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.observer import Forecast, Observer
from ccqns_experiments.storage.journal import FolderJournal, StoredJournal
from ccqns_experiments.storage.settings import OptionsTable, RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.results.result import Result


class Recording(NamedTuple):
    """One qubit's run in a locked folder. `first_round` is only called if the state has no rounds yet.

    `plug_ins` are the user's `components` and `policies`, which the stored options cannot hold.
    """

    folder: Path
    state: RunState
    first_round: Callable[[], list[Request]]
    meter: Meter
    observer: Observer = Observer()
    plug_ins: Mapping[str, Any] = MappingProxyType({})


def record_run(
    folder: Path, state: RunState, first_round: Callable[[], list[Request]], meter: Meter, **plug_ins: Any
) -> tuple[StoredJournal, Result]:
    """`record_runs` for one qubit."""
    journal, outcome = record_runs([Recording(folder, state, first_round, meter, plug_ins=plug_ins)])[0]
    return journal, outcome.result


def foresee(recordings: Sequence[Recording], allowance: Allowance) -> tuple[list[QubitRun], Forecast]:
    """Announce the runs' cost. They are as the folders hold them, or have their first round within the cap.

    Nothing is written or measured.
    """
    runs = []
    for folder, state, first_round, meter, observer, plug_ins in recordings:
        options, passes = replace(state.analysis.options(), **plug_ins), state.setup["passes"]
        journal = FolderJournal(folder, state)
        if not state.rounds:
            journal.add_round(opening_round(first_round(), meter, options, passes))
        if state.reverses_detuning and hasattr(meter.backend, "_with_reversed_detuning"):
            meter = replace(meter, backend=meter.backend._with_reversed_detuning())
        runs.append(QubitRun(journal, meter, options, passes, observer))
    new = [not recording.state.rounds for recording in recordings]
    return runs, announce(runs, allowance, new=new)


def record_runs(
    recordings: Sequence[Recording], allowance: Allowance | None = None
) -> list[tuple[StoredJournal, Outcome]]:
    """Run the loop into the folders. Nothing is stored unless each first round can be played and paid."""
    allowance = allowance or Allowance()
    runs, forecast = foresee(recordings, allowance)
    allowance.require_consent(forecast.coming.total)
    with ExitStack() as stack:
        journals = []
        for (folder, state, *_), run in zip(recordings, runs, strict=True):
            journals.append(stack.enter_context(StoredJournal(folder, state, partial(_snapshot, run.meter))))
            if not state.rounds:
                journals[-1].add_round(run.journal.rounds[0])
        stored = [run._replace(journal=journal) for run, journal in zip(runs, journals, strict=True)]
        outcomes = run_loop(stored, allowance)
        for journal, outcome in zip(journals, outcomes, strict=True):
            journal.note_analysis(OptionsTable.of(outcome.options))
        return list(zip(journals, outcomes, strict=True))


def _snapshot(meter: Meter) -> dict[str, Any]:
    backend = meter.backend
    if meter.gates:
        own = {"backend": backend.name, "qubit": meter.qubit, "timing_s": asdict(meter.gates.timing)}
        other = meter.partner_gates
        return own | ({"partner": other.qubit, "partner_timing_s": asdict(other.timing)} if other else {})
    return backend.snapshot() if hasattr(backend, "snapshot") else {"backend": backend.name}
