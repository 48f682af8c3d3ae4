"""`ccqns run`."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

from ccqns_experiments.acquisition.loop import with_holdouts
from ccqns_experiments.acquisition.meter import Meter, drive_limits, playable_limits
from ccqns_experiments.cli.commentary import AutoCommentary, Commentary
from ccqns_experiments.cli.display import progress, say, show_result, with_doubts
from ccqns_experiments.cli.paths import device_at, station_at
from ccqns_experiments.protocols.protocol import Protocol, load_protocol
from ccqns_experiments.storage.folder import holds_counts, run_to_continue, writing_to
from ccqns_experiments.storage.results import store_result
from ccqns_experiments.storage.run import record_run
from ccqns_experiments.storage.settings import FolderSettings, OptionsTable, RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import connect
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.inference.result import Result
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.settings import read_yaml, validate
from ccqns_lab.io.system import command_line

_FLAGS = ("device", "station", "engine", "traces", "shots", "seed", "qubit")
_OF_AUTO = ("total_shots", "record_s", "max_duration_us")


def run_protocol(
    name: str,
    flags: dict[str, Any],
    choices: dict[str, Any],
    limits: dict[str, Any],
    *,
    out: Path | None,
    resume: bool,
    scheduler: str | None,
) -> None:
    """The dictionaries hold only what was given. A resumed run takes the rest from its folder."""
    protocol = load_protocol(name)
    _require_own_flags(protocol, flags | choices | limits)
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
        if state.reverses_detuning and setup["station"]:
            _require_no_detuning(station_at(Path(setup["station"])))
        say(f"{'Resuming' if earlier else 'Running'} {protocol.name} in {folder}, seed {setup['seed']}.")
        try:
            result = _measure(folder, protocol, state, device, limits, scheduler)
        except BaseException as error:
            if holds_counts(folder):
                again = command_line(["ccqns", "run", name, "--out", folder, "--resume"])
                advice = "" if isinstance(error, InputError) else f" To go on: {again}"
                error.add_note(f"The counts so far are safe in {folder}.{advice}")
            raise
    show_result(result, folder)


def _measure(
    folder: Path,
    protocol: Protocol,
    state: RunState,
    device: Any,
    given: dict[str, Any],
    scheduler: str | None,
) -> Result:
    with progress("Preparing") as bar:
        with connect(scheduler) as client, _backend(state.setup, device, client) as backend:
            meter, options = (
                Meter(backend, state.setup["seed"], state.setup["qubit"] or 0),
                state.analysis.options(),
            )
            if given or protocol.is_auto:
                usual = LimitsTable.of(options.limits or drive_limits(backend) or DriveLimits())
                options = replace(options, limits=validate(LimitsTable, usual.model_dump() | given).limits())
            options = replace(
                options, limits=playable_limits(backend, options), record=options.record * meter.keeps_time
            )
            limits = options.limits
            state = state.model_copy(update={"analysis": OptionsTable.of(options)})

            def first_round() -> list[Request]:
                if protocol.is_auto:
                    return list(first_requests(options))
                requests = protocol.requests(limits, shots=state.setup["shots"], client=client)
                return with_holdouts(requests, limits) if protocol.table.holdout else requests

            commentary = AutoCommentary(bar, options, meter) if protocol.is_auto else Commentary(bar)
            journal, result = record_run(folder, state, first_round, meter, commentary)
        bar.update(bar.task_ids[0], description="Writing the report")
        result = with_doubts(result)
        settings = FolderSettings(analysis=state.analysis, run=state)
        store_result(folder, result, journal.sequences, settings, device.spectrum if device else None)
    return result


def _require_own_flags(protocol: Protocol, given: dict[str, Any]) -> None:
    others = ("shots", "method", "precision", "budget", "logarithm") if protocol.is_auto else _OF_AUTO
    if idle := [name for name in others if name in given]:
        advice = " Its budget is --total-shots." * (idle[0] in ("shots", "budget"))
        raise InputError(
            f"--{idle[0].replace('_', '-')} must not be given for {protocol.name}, where it does "
            f"nothing.{advice}"
        )


def _require_no_detuning(station: Path) -> None:
    """The simulated qubit behind an instrument cannot be given the old sign back."""
    for entry in read_yaml(station).get("instruments", {}).values():
        options = ((entry.get("init") or {}).get("qubit") or {}).get("options") or {}
        if "device" in options and (detuning := device_at(Path(options["device"])).detuning_hz):
            raise InputError(
                f"A run must keep one sign of detuning_hz, but that of the station's simulated qubit, "
                f"{detuning:g} Hz, meant the opposite when this run began. Analyse it, or start anew."
            )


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
    if protocol.is_auto:
        raise InputError(
            "auto must have --device or --station, but has neither. Try --device transmon. To measure "
            "with your own "
            "programs, begin with `ccqns design --target auto`."
        )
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
