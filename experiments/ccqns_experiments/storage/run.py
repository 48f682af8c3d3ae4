"""A live run in a folder for each qubit, from its first or next batch to its results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ccqns_experiments.acquisition.loop import Observer, QubitRun, opening_round, run_loop
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.storage.journal import StoredJournal
from ccqns_experiments.storage.settings import RunState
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
    return record_runs([Recording(folder, state, first_round, meter, plug_ins=plug_ins)])[0]


def record_runs(recordings: Sequence[Recording]) -> list[tuple[StoredJournal, Result]]:
    """Run the loop into the folders. Nothing is stored unless every qubit's first round can be played."""
    options = [replace(own.state.analysis.options(), **own.plug_ins) for own in recordings]
    firsts = [
        []
        if own.state.rounds
        else opening_round(own.first_round(), own.meter, chosen, own.state.setup["passes"])
        for own, chosen in zip(recordings, options, strict=True)
    ]
    with ExitStack() as stack:
        journals, runs = [], []
        for (folder, state, _, meter, observer, _), chosen, first in zip(
            recordings, options, firsts, strict=True
        ):
            if state.reverses_detuning and hasattr(meter.backend, "_with_reversed_detuning"):
                meter = replace(meter, backend=meter.backend._with_reversed_detuning())
            journals.append(stack.enter_context(StoredJournal(folder, state, partial(_snapshot, meter))))
            if first:
                journals[-1].add_round(first)
            runs.append(QubitRun(journals[-1], meter, chosen, state.setup["passes"], observer))
        return list(zip(journals, run_loop(runs), strict=True))


def _snapshot(meter: Meter) -> dict[str, Any]:
    backend = meter.backend
    if meter.gates:
        own = {"backend": backend.name, "qubit": meter.qubit, "timing_s": asdict(meter.gates.timing)}
        other = meter.partner_gates
        return own | ({"partner": other.qubit, "partner_timing_s": asdict(other.timing)} if other else {})
    return backend.snapshot() if hasattr(backend, "snapshot") else {"backend": backend.name}
