"""The flags of `ccqns monitor`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ccqns_experiments.cli import flags
from ccqns_experiments.cli.flags import file, folder, given, positive, whole, word
from ccqns_experiments.cli.outcome import reported


@reported
def monitor(
    hours: Annotated[float, positive("How long to run, over all resumes. A simulator has its own clock.")],
    out: Annotated[Path, folder("Where the counts, the series and the page go.")],
    device: Annotated[Path | None, file("A simulated qubit, or a bundled one such as transmon.")] = None,
    station: Annotated[Path | None, file("A QCoDeS station, or `virtual` for the bundled one.")] = None,
    backend: Annotated[str | None, word("NAME", "An IBM backend, or a fake one such as fake_torino.")] = None,
    function: Annotated[str | None, word("MODULE:NAME", flags.FUNCTION)] = None,
    qubit: Annotated[int | None, whole("The backend's qubit. Default: 0.")] = None,
    band_hz: Annotated[
        list[float] | None, positive("Follow the spectrum at this too. It may repeat.")
    ] = None,
    no_t1: Annotated[bool, Option("--no-t1", help="Do not follow T1.")] = False,
    no_frequency: Annotated[bool, Option("--no-frequency", help="Do not follow the frequency.")] = False,
    shots: Annotated[int | None, whole("For each setting. Default: 500, or more for a poor readout.")] = None,
    interval_s: Annotated[float | None, positive("From one point to the next. Default: no pause.")] = None,
    max_duration_us: Annotated[float | None, positive("The longest wait. Default: 10 ms.")] = None,
    seed: flags.Seed = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the monitor in --out.")] = False,
    max_seconds: Annotated[float | None, positive("A cap on the qubit's time, over all resumes.")] = None,
    yes: Annotated[bool, Option("--yes", help="Do not ask on a backend that may charge.")] = False,
    rep_delay_us: flags.RepDelay = None,
    run_option: flags.RunOptions = None,
) -> None:
    """Follow T1, the frequency and bands of the spectrum for hours."""
    from ccqns_experiments.cli.monitor import monitor_qubit
    from ccqns_experiments.cli.run import Spending

    setup = given(device=device, station=station, backend=backend, function=function, qubit=qubit, seed=seed)
    watched = given(bands_hz=band_hz or None, shots=shots, interval_s=interval_s)
    watched |= given(t1=False if no_t1 else None, frequency=False if no_frequency else None)
    watched |= given(max_duration=max_duration_us and max_duration_us / 1e6)
    spending = Spending(max_seconds, False, yes, flags.run_options(run_option, rep_delay_us))
    monitor_qubit(setup, watched, spending, hours, out, resume=resume)
