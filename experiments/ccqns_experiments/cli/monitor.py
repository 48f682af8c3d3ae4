"""`ccqns monitor`."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from ccqns_experiments.acquisition.capabilities import may_charge
from ccqns_experiments.acquisition.consent import ask_to_spend
from ccqns_experiments.acquisition.cost import Allowance
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.cli import run
from ccqns_experiments.cli.display import progress, say
from ccqns_experiments.cli.series import show_series
from ccqns_experiments.framework.monitoring import Monitor, Watchlist
from ccqns_experiments.protocols.protocol import load_protocol
from ccqns_experiments.storage.folder import writing_to
from ccqns_experiments.storage.logbook import require_own_folder, stored_monitor
from ccqns_experiments.storage.settings import OptionsTable, RunState
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Estimate
from ccqns_lab.io.results import read_json, write_json
from ccqns_lab.plot.wording import keyed, label

_SOURCES = ("device", "station", "backend", "function")
_SPENDING = "spending.json"


def monitor_qubit(
    flags: dict[str, Any],
    watched: dict[str, Any],
    spending: run.Spending,
    hours: float,
    out: Path,
    *,
    resume: bool,
) -> None:
    """The dictionaries hold only what was given. A resumed monitor takes the rest from its folder."""
    run._require_one_qubit_source(flags)
    with writing_to(out):
        require_own_folder(out, resume=resume)
        begun = (stored_monitor(out) or {}).get("setup", {})
        if not any(name in flags or begun.get(name) for name in _SOURCES):
            raise InputError(
                "monitor must have --device, --station, --backend or --function, but has none. "
                "Try --device transmon."
            )
        if begun.get("function") and "function" not in flags:
            raise InputError(
                "A monitor through a function must be given --function again, as a folder never makes us "
                f"import a module. This one had {begun['function']}."
            )
        before = {name: begun[name] for name in (*_SOURCES, "seed") if begun.get(name) is not None}
        setup, device = run._setup(load_protocol("auto"), before | flags, None)
        qubit = flags.get("qubit", begun.get("qubit", 0))
        if spending.run_options and not (setup["backend"] or setup["function"]):
            raise InputError("Run options must be for a --backend or a --function, but there is neither.")
        earlier = read_json(out / _SPENDING) if begun and (out / _SPENDING).is_file() else {}
        cap = spending.max_seconds or earlier.get("max_seconds")
        options = earlier.get("run_options", {}) | spending.run_options
        watchlist = Watchlist(**{own.name: begun[own.name] for own in fields(Watchlist) if begun} | watched)
        state = RunState(setup=setup | {"qubit": qubit}, analysis=OptionsTable(), run_options=options)
        identity = {name: setup.get(name) for name in (*_SOURCES, "seed", "device_digest")} | {"qubit": qubit}
        say(f"{'Resuming' if begun else 'Running'} the monitor in {out}, seed {setup['seed']}.")
        with run._backend(state, device, qubit + 1, None) as backend, progress("Monitoring") as bar:

            def show(done: float, values: Mapping[str, Estimate]) -> None:
                words = ", ".join(f"{label(key)} {keyed(key, own)}" for key, own in list(values.items())[:2])
                bar.update(bar.task_ids[0], description=words or "Monitoring", completed=done, total=1)

            meter = Meter(backend, setup["seed"], qubit, run_options={} if setup["function"] else options)
            ask = partial(ask_to_spend, backend=backend.name, remedy=run._REMEDY)
            allowance = Allowance(cap, ask if may_charge(backend) and not spending.yes else None)
            monitor = Monitor(meter, watchlist, allowance, out, identity)
            write_json(out / _SPENDING, {"max_seconds": cap, "run_options": options})
            try:
                result = monitor.run(hours, on_point=show)
            except BaseException as error:
                if stored_monitor(out):
                    error.add_note(f"The counts so far are safe in {out}. --resume goes on with them.")
                raise
    if result.status == "budget_spent":
        result = replace(
            result, warnings=(*result.warnings, "--max-seconds ended the monitor before --hours.")
        )
    show_series(result, out)
