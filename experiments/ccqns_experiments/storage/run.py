"""A live run in a folder, from its first or next batch to its report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ccqns_experiments.acquisition.loop import Observer, opening_round, run_loop
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.storage.journal import StoredJournal
from ccqns_experiments.storage.settings import RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.inference.result import Result


def record_run(
    folder: Path,
    state: RunState,
    first_round: Callable[[], list[Request]],
    meter: Meter,
    observer: Observer | None = None,
) -> tuple[StoredJournal, Result]:
    """Run the loop into a locked folder. `first_round` is only called if the state has no rounds yet."""
    passes, options = state.setup["passes"], state.analysis.options()
    if state.reverses_detuning and hasattr(meter.backend, "_with_reversed_detuning"):
        meter = replace(meter, backend=meter.backend._with_reversed_detuning())
    first = [] if state.rounds else opening_round(first_round(), meter, options, passes)
    with StoredJournal(folder, state, lambda: _snapshot(meter)) as journal:
        if first:
            journal.add_round(first)
        return journal, run_loop(journal, meter, options, passes=passes, observer=observer)


def _snapshot(meter: Meter) -> dict[str, Any]:
    backend = meter.backend
    return backend.snapshot() if hasattr(backend, "snapshot") else {"backend": backend.name}
