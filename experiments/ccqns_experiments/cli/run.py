"""`ccqns run`."""

import math
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

from rich.progress import Progress

from ccqns_experiments.acquisition.loop import Observer, with_holdouts
from ccqns_experiments.acquisition.meter import Meter, playable_limits
from ccqns_experiments.cli.display import progress, say, show_result, with_doubts
from ccqns_experiments.cli.paths import device_at, station_at
from ccqns_experiments.protocols.protocol import Protocol, load_protocol
from ccqns_experiments.storage.folder import holds_counts, run_to_continue, writing_to
from ccqns_experiments.storage.results import store_result
from ccqns_experiments.storage.run import record_run
from ccqns_experiments.storage.settings import FolderSettings, OptionsTable, RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.parallel import connect
from ccqns_lab.inference.result import Result
from ccqns_lab.io.system import command_line
from ccqns_lab.plot.wording import amount

_FLAGS = ("device", "station", "engine", "traces", "shots", "seed")


def run_protocol(
    name: str,
    flags: dict[str, Any],
    choices: dict[str, Any],
    *,
    out: Path | None,
    resume: bool,
    scheduler: str | None,
) -> None:
    """`flags` and `choices` hold only what was given. A resumed run takes the rest from its folder."""
    protocol = load_protocol(name)
    if resume and out is None:
        raise InputError("--resume must come with --out, the folder of the run, but there is none.")
    if "station" in flags and (clash := [each for each in ("device", "engine", "traces") if each in flags]):
        raise InputError(
            f"--{clash[0]} must only be given for a simulated qubit, but --station is given too."
        )
    folder = out or _new_folder(protocol.name)
    # The lock comes first: a second process must not even connect to the instruments of a running one.
    with writing_to(folder):
        earlier = run_to_continue(folder, resume=resume)
        setup, device = _setup(protocol, flags, earlier)
        analysis = (earlier.analysis if earlier else protocol.analysis).changed(choices)
        state = RunState(setup=setup, analysis=analysis).continuing(earlier)
        say(f"{'Resuming' if earlier else 'Running'} {protocol.name} in {folder}, seed {setup['seed']}.")
        try:
            result = _measure(folder, protocol, state, device, scheduler)
        except BaseException as error:
            if holds_counts(folder):
                again = command_line(["ccqns", "run", name, "--out", folder, "--resume"])
                advice = "" if isinstance(error, InputError) else f" To go on: {again}"
                error.add_note(f"The counts so far are safe in {folder}.{advice}")
            raise
    show_result(result, folder)


def _measure(folder: Path, protocol: Protocol, state: RunState, device: Any, scheduler: str | None) -> Result:
    with progress("Preparing") as bar:
        with connect(scheduler) as client, _backend(state.setup, device, client) as backend:
            options = state.analysis.options()
            limits = playable_limits(backend, options)
            state = state.model_copy(update={"analysis": OptionsTable.of(replace(options, limits=limits))})

            def first_round() -> list[Request]:
                requests = protocol.requests(limits, shots=state.setup["shots"], client=client)
                return with_holdouts(requests, limits) if protocol.table.holdout else requests

            meter = Meter(backend, state.setup["seed"])
            journal, result = record_run(folder, state, first_round, meter, _Commentary(bar))
        bar.update(bar.task_ids[0], description="Writing the report")
        result = with_doubts(result)
        settings = FolderSettings(analysis=state.analysis, run=state)
        store_result(folder, result, journal.sequences, settings, device.spectrum if device else None)
    return result


def _new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("runs", f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(path for path in candidates if not path.exists())


def _setup(protocol: Protocol, flags: dict[str, Any], earlier: RunState | None) -> tuple[dict[str, Any], Any]:
    """All that decides the counts, and the simulated device if there is one."""
    setup = {key: flags.get(key, earlier.setup.get(key) if earlier else None) for key in _FLAGS}
    if setup["seed"] is None:
        setup["seed"] = secrets.randbits(32)
    setup |= {"protocol": protocol.name, "protocol_digest": protocol.digest, "passes": protocol.table.passes}
    if setup["station"] is not None:
        return setup | {"station": _lasting(setup["station"]), "device": _lasting(setup["device"])}, None
    path = _lasting(setup["device"] or _own_device(protocol))
    device = device_at(Path(str(path)))
    digest = sha256(device.model_dump_json(exclude_defaults=True).encode()).hexdigest()
    return setup | {"device": path, "device_digest": digest, "engine": setup["engine"] or "auto"}, device


def _own_device(protocol: Protocol) -> str | Path:
    if protocol.bundled:
        return protocol.name
    if protocol.table.device is None:
        raise InputError(f"A run must have --device or --station, as {protocol.path} names no device.")
    return protocol.path.parent / protocol.table.device


def _lasting(given: str | Path | None) -> str | None:
    """A path that holds from any working folder. A bundled name stays as it is."""
    if given is None:
        return None
    return str(Path(given).resolve() if Path(given).is_file() else given)


@contextmanager
def _backend(setup: dict[str, Any], device: Any, client: Any) -> Iterator[Any]:
    if device is None:
        from ccqns_drivers import StationBackend

        with StationBackend.from_file(station_at(Path(setup["station"]))) as backend:
            yield backend
    else:
        from ccqns_sim import SimulatedBackend

        yield SimulatedBackend(
            device, engine=setup["engine"], traces=setup["traces"], seed=setup["seed"], client=client
        )


class _Commentary(Observer):
    def __init__(self, bar: Progress) -> None:
        self._bar = bar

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
        parts.append(f"measuring {names} next" if names else "nothing more to measure")
        say(f"Round {round_number + 1}: {'; '.join(parts)}.")
