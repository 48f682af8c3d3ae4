"""`ccqns run`."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from datetime import datetime
from functools import partial
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from rich.progress import Progress

from ccqns_experiments.acquisition.capabilities import may_charge, why_uncalibrated, within
from ccqns_experiments.acquisition.consent import ask_to_spend
from ccqns_experiments.acquisition.cost import Allowance
from ccqns_experiments.acquisition.loop import with_holdouts
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.cli.commentary import AutoCommentary, Commentary
from ccqns_experiments.cli.display import progress, say, show_comparison, show_result, with_doubts
from ccqns_experiments.cli.ibm import ibm_backend
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.cli.paths import device_at, station_at
from ccqns_experiments.protocols.protocol import Protocol, load_protocol
from ccqns_experiments.report.comparison import write_comparison
from ccqns_experiments.storage.folder import (
    JOBS,
    holds_shots,
    qubit_folder,
    qubit_folders,
    run_to_continue,
    writing_to,
)
from ccqns_experiments.storage.results import store_result
from ccqns_experiments.storage.run import Recording, foresee, record_runs
from ccqns_experiments.storage.settings import OptionsTable, RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits, tighter_limits
from ccqns_lab.core.parallel import connect
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.settings import read_yaml, validate
from ccqns_lab.io.system import command_line
from ccqns_lab.results.result import Result

_FLAGS = ("device", "station", "backend", "function", "engine", "traces", "shots", "seed")
_FLAWS = ("pulse_errors", "thermal_population", "hyperfine", "drift", "drive_noise")
_REAL = ("station", "backend", "function")
_MOST_SIMULATED = 10_000
_OF_AUTO = ("total_shots", "record_s", "max_duration_us")
_REMEDY = "Set a cap with --max-seconds, or agree with --yes."


class Spending(NamedTuple):
    """The flags on qubit time, and the run options for the backend."""

    max_seconds: float | None
    dry_run: bool
    yes: bool
    run_options: dict[str, Any]


def run_protocol(
    name: str,
    flags: dict[str, Any],
    choices: dict[str, Any],
    limits: dict[str, Any],
    spending: Spending,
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
    _require_one_qubit_source(flags)
    folder = out or _new_folder(protocol.name)
    # The lock comes first: a second process must not even connect to the instruments of a running one.
    lock = nullcontext if spending.dry_run and out is None else writing_to
    with lock(folder), ExitStack() as locks:
        pair = _pair(folder, flags.get("qubits"), resume=resume) if protocol.is_of_pair else {}
        folders = {None: folder} if pair else _folders(folder, flags.get("qubits"), resume=resume)
        for own in set(folders.values()) - {folder}:
            locks.enter_context(lock(own))
        stored = {qubit: run_to_continue(own, resume=resume) for qubit, own in folders.items()}
        earlier = next(filter(None, stored.values()), None)
        setup, device = _setup(protocol, flags, earlier)
        if setup["function"] and "function" not in flags:
            raise InputError(
                f"A run through a function must be given --function again, as a folder never makes us "
                f"import a module. This one had {setup['function']}."
            )
        if spending.run_options and not (setup["backend"] or setup["function"]):
            raise InputError("Run options must be for a --backend or a --function, but the run has neither.")
        if setup["function"] and choices.get("record_s"):
            spending = spending._replace(run_options={"single_shots": True} | spending.run_options)
        states = {}
        for qubit, own in folders.items():
            analysis = (begun.analysis if (begun := stored[qubit] or earlier) else protocol.analysis).changed(
                choices
            )
            places = {"qubit": qubit} | ({"qubits": _listed(folders)} if len(folders) > 1 else {})
            states[own] = RunState(
                setup=setup | places | pair,
                analysis=analysis,
                max_seconds=spending.max_seconds or (earlier.max_seconds if earlier else None),
                run_options=(earlier.run_options if earlier else {}) | spending.run_options,
            ).continuing(stored[qubit])
        if earlier and earlier.reverses_detuning and setup["station"]:
            _require_no_detuning(station_at(Path(setup["station"])))
        if not spending.dry_run:
            say(f"{'Resuming' if earlier else 'Running'} {protocol.name} in {folder}, seed {setup['seed']}.")
        try:
            results = _measure(protocol, states, device, limits, spending, scheduler)
        except BaseException as error:
            if any(map(holds_shots, states)):
                function = ["--function", setup["function"]] if setup["function"] else []
                again = command_line(["ccqns", "run", name, *function, "--out", folder, "--resume"])
                advice = "" if isinstance(error, InputError) else f" To go on: {again}"
                jobs = ", with the id of each job" * any((own / JOBS).exists() for own in states)
                error.add_note(f"The counts so far are safe in {folder}{jobs}.{advice}")
            raise
        if spending.dry_run:
            say("Nothing was measured, as this is a dry run.")
            return
        if len(folders) > 1:
            write_comparison(
                folder, results, setup["backend"] or setup["function"] or Path(setup["device"]).name
            )
    if len(folders) > 1:
        show_comparison(results, folder)
    else:
        show_result(results[folder.name], folder)


def _folders(folder: Path, given: str | None, *, resume: bool) -> dict[int | None, Path]:
    """Each qubit's folder. One qubit has the run's own, and is None if it is the default, 0."""
    qubits = None if given is None else qubits_in(given)
    # An attempt that measured nothing may have left the folders of other qubits.
    several = [] if holds_shots(folder) else sorted(qubit_folders(folder), key=holds_shots, reverse=True)
    if several and (resume or holds_shots(several[0])):
        begun = run_to_continue(several[0], resume=True)
        began = str(begun.setup.get("qubits", "")) if begun else ""
        if not (resume and began):
            raise InputError(
                f"A run must have a folder of its own, but {folder} already holds {several[0].name}. "
                "Resume it (--resume), or choose another folder."
            )
        if qubits not in (None, qubits_in(began)):
            raise InputError(
                f"A run must be resumed as it began, but its qubits changed from {began} to {given}."
            )
        qubits = qubits_in(began)
    alone = run_to_continue(folder, resume=resume)
    if qubits is None or len(qubits) == 1:
        before = alone.setup.get("qubit") if alone else None
        return {qubits[0] if qubits and qubits[0] != (before or 0) else before: folder}
    if alone:
        raise InputError(f"A run must be resumed as it began, but its qubits changed from one to {given}.")
    return {qubit: qubit_folder(folder, qubit) for qubit in qubits}


def _pair(folder: Path, given: str | None, *, resume: bool) -> dict[str, Any]:
    """The backend's qubits that are a pair's qubit 0 and qubit 1, in the order given."""
    if given is None:
        begun = run_to_continue(folder, resume=resume)
        return {key: (begun.setup if begun else {}).get(key, k) for k, key in enumerate(("qubit", "partner"))}
    if len(qubits_in(given)) != 2:
        raise InputError(
            f"--qubits must name two qubits for the target `cross`, such as 3,4, but is {given!r}."
        )
    return dict(zip(("qubit", "partner"), map(int, given.split(",")), strict=True))


def qubits_in(text: str) -> list[int]:
    words = [word.strip() for word in text.split(",")]
    if not all(word.isdecimal() for word in words) or len(set(map(int, words))) < len(words):
        raise InputError(f"--qubits must list different whole numbers, such as 0,3,5, but is {text!r}.")
    return sorted(map(int, words))


def _listed(qubits: Iterable[int | None]) -> str:
    return ",".join(map(str, qubits))


def _measure(
    protocol: Protocol,
    states: dict[Path, RunState],
    device: Any,
    given: dict[str, Any],
    spending: Spending,
    scheduler: str | None,
) -> dict[str, Result]:
    """By the name of each qubit's folder. A dry run has none."""
    setups, results = [state.setup for state in states.values()], {}
    qubits = max(setup.get(key) or 0 for setup in setups for key in ("qubit", "partner")) + 1
    with progress("Preparing") as bar:
        with (
            connect(scheduler) as client,
            _backend(next(iter(states.values())), device, qubits, client) as backend,
        ):
            recordings = [
                _recording(folder, state, protocol, backend, given, client, bar)
                for folder, state in _calibrated(states, backend).items()
            ]
            ask = partial(ask_to_spend, backend=backend.name, remedy=_REMEDY)
            allowance = Allowance(
                recordings[0].state.max_seconds,
                ask if may_charge(backend) and not spending.yes else None,
                may_scale=setups[0]["shots"] is None,
            )
            if spending.dry_run:
                foresee(recordings, allowance)
                return {}
            recorded = record_runs(recordings, allowance)
        bar.update(bar.task_ids[0], description="Writing the report")
        for (folder, *_), (journal, outcome) in zip(recordings, recorded, strict=True):
            results[folder.name] = result = with_doubts(outcome.result)
            store_result(folder, result, journal.sequences, journal.settings, *_truths(device, protocol))
    return results


def _calibrated(states: dict[Path, RunState], backend: Any) -> dict[Path, RunState]:
    """Those of several qubits that are worth measuring. If none is, the first one's meter says why."""
    reasons = {
        folder: reason
        for folder, state in states.items()
        if (qubit := state.setup["qubit"] or 0) < backend.num_qubits
        and (reason := why_uncalibrated(backend, qubit))
    }
    if len(reasons) == len(states):
        return states
    for folder, reason in reasons.items():
        warn(f"Qubit {states[folder].setup['qubit']} is skipped: {reason}.")
    return {folder: state for folder, state in states.items() if folder not in reasons}


def _truths(device: Any, protocol: Protocol) -> tuple[Any, ...]:
    """The simulated spectra, for `store_result`. A device of one qubit makes an independent pair."""
    if device is None or not protocol.is_of_pair:
        return (device and device.spectrum,)
    if hasattr(device, "qubits"):
        return device.cross_spectrum, [qubit.spectrum for qubit in device.qubits]
    return None, [device.spectrum] * 2


def _recording(
    folder: Path,
    state: RunState,
    protocol: Protocol,
    backend: Any,
    given: dict[str, Any],
    client: Any,
    bar: Progress,
) -> Recording:
    setup = state.setup
    # A function's options are the backend's own.
    run_options = {} if setup["function"] else state.run_options
    meter = Meter(
        backend,
        setup["seed"],
        setup["qubit"] or 0,
        run_options=run_options,
        partner=setup.get("partner"),
    )
    options = state.analysis.options()
    limits = options.limits
    if given or protocol.is_auto:
        usual = LimitsTable.of(limits or meter.limits or DriveLimits())
        limits = validate(LimitsTable, usual.model_dump() | given).limits()
    meter.backend = within(backend, limits)
    limits = tighter_limits(meter.limits, limits)
    options = replace(options, limits=limits, record=options.record * meter.keeps_time)

    def first_round() -> list[Request]:
        if protocol.is_auto:
            return list(first_requests(options))
        choices = {"shots": setup["shots"], "client": client}
        if meter.gates or setup["function"]:
            requests, stretch = protocol.fitted_requests(limits, meter.playable, **choices)
            if stretch > 1:
                say(
                    f"{prefix}To fit the qubit's pulses, the protocol's cycles are {stretch:g} times as long."
                )
        else:
            requests = protocol.requests(limits, **choices)
        return with_holdouts(requests, limits) if protocol.table.holdout else requests

    prefix = f"Qubit {meter.qubit}. " * ("qubits" in state.setup)
    commentary = (AutoCommentary if protocol.is_auto else Commentary)(bar, prefix)
    chosen = state.model_copy(update={"analysis": OptionsTable.of(options)})
    return Recording(folder, chosen, first_round, meter, commentary)


def _require_one_qubit_source(flags: dict[str, Any]) -> None:
    if len(sources := [name for name in _REAL if name in flags]) > 1:
        raise InputError(f"A run must have at most one of --{sources[0]} and --{sources[1]}, but has both.")
    for real in sources:
        if clash := [each for each in ("device", "engine", "traces") if each in flags]:
            raise InputError(
                f"--{clash[0]} must only be given for a simulated qubit, but --{real} is given too."
            )


def _require_own_flags(protocol: Protocol, given: dict[str, Any]) -> None:
    others = ("shots", "method", "precision", "budget", "logarithm") if protocol.is_auto else _OF_AUTO
    if idle := [
        name for name in others if name in given and not (protocol.is_of_pair and name == "record_s")
    ]:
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
    if any(setup[name] is not None for name in _REAL):
        return setup | {"station": _lasting(setup["station"]), "device": _lasting(setup["device"])}, None
    path = _lasting(setup["device"] or _own_device(protocol))
    device = device_at(Path(str(path)))
    if earlier and not Path(str(path)).suffix:
        # Bundled devices had none of these in format 2, and a run goes on with the qubit that it began on.
        flawless = device.model_copy(
            update={key: own.default for key, own in type(device).model_fields.items() if key in _FLAWS}
        )
        device = flawless if _digest(flawless) == earlier.setup.get("device_digest") else device
    return setup | {
        "device": path,
        "device_digest": _digest(device),
        "engine": setup["engine"] or "auto",
    }, device


def _digest(device: Any) -> str:
    return sha256(device.model_dump_json(exclude_defaults=True).encode()).hexdigest()


def _own_device(protocol: Protocol) -> str | Path:
    if protocol.is_auto:
        raise InputError(
            "auto must have --device, --station, --backend or --function, but has none. "
            "Try --device transmon. To measure with files, begin with `ccqns design --target auto`."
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
def _backend(state: RunState, device: Any, qubits: int, client: Any) -> Iterator[Any]:
    """A simulated backend has so many qubits, which are alike and have independent noise."""
    setup = state.setup
    if setup["backend"] is not None:
        yield ibm_backend(setup["backend"])
    elif setup["function"] is not None:
        from ccqns_experiments.cli.function import function_backend

        with function_backend(setup["function"], qubits, state.run_options) as backend:
            yield backend
    elif device is None:
        from ccqns_drivers import StationBackend

        with StationBackend.from_file(
            station_at(Path(setup["station"]), of_pair="partner" in setup)
        ) as backend:
            yield backend
    elif hasattr(device, "qubits"):
        from ccqns_sim import SimulatedPair

        if (setup["qubit"], setup.get("partner")) != (0, 1):
            raise InputError(
                "A device of two qubits must run the target `cross` on its qubits 0,1, but does not."
            )
        options = {key: setup[key] for key in ("engine", "traces", "seed")}
        yield SimulatedPair(device, client=client, **options)
    else:
        from ccqns_sim import SimulatedBackend

        caps.require_at_most("The number of simulated qubits", qubits, _MOST_SIMULATED)
        yield SimulatedBackend(
            [device] * qubits,
            engine=setup["engine"],
            traces=setup["traces"],
            seed=setup["seed"],
            client=client,
        )
