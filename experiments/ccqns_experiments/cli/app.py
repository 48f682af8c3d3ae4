"""The commands and their flags. Each imports its work when called, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Exit, Option, Typer, echo

from ccqns_experiments.cli import flags
from ccqns_experiments.cli.flags import file, folder, given, positive, whole, word
from ccqns_experiments.cli.import_command import import_
from ccqns_experiments.cli.monitor_command import monitor
from ccqns_experiments.cli.outcome import reported
from ccqns_experiments.cli.search_log import search_log

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        echo(f"ccqns-lab {version('ccqns-lab')}")
        raise Exit


@app.callback()
def _ccqns(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Quantum noise spectroscopy for real and simulated qubits. To begin: ccqns run auto --device transmon"""


@app.command()
@reported
def run(
    protocol: Annotated[
        str,
        Argument(
            metavar="PROTOCOL", help="auto, a TOML file, or gaussian-line, quantum-bath, bispectrum or axes."
        ),
    ],
    device: Annotated[
        Path | None,
        file(
            "A simulated qubit, or transmon, flux-transmon, spin, nv or ion. A bundled protocol has its own."
        ),
    ] = None,
    station: Annotated[Path | None, file("A QCoDeS station, or `virtual` for the bundled one.")] = None,
    backend: Annotated[
        str | None, word("NAME", "An IBM backend of your saved account, or a fake one such as fake_torino.")
    ] = None,
    function: Annotated[str | None, word("MODULE:NAME", flags.FUNCTION)] = None,
    engine: Annotated[flags.Engine | None, Option(help="The simulator's engine. Default: auto.")] = None,
    traces: flags.Traces = None,
    shots: Annotated[int | None, whole("For each setting, in place of the protocol's.", 1)] = None,
    seed: flags.Seed = None,
    out: Annotated[Path | None, folder("Default: a new folder under runs/.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    method: flags.Method = None,
    precision: flags.Precision = None,
    budget: flags.Budget = None,
    logarithm: flags.Logarithm = None,
    model: flags.Model = None,
    qubits: Annotated[str | None, word("N,N", "The backend's qubits, measured at once. Default: 0.")] = None,
    total_shots: flags.TotalShots = None,
    record_s: Annotated[
        float | None, positive("For auto: how long to take timed shots for. Default: 1200.", or_zero=True)
    ] = None,
    max_rabi_mhz: flags.MaxRabi = None,
    min_width_ns: Annotated[float | None, positive("The narrowest pulse.")] = None,
    max_duration_us: flags.MaxDuration = None,
    max_seconds: Annotated[
        float | None, positive("A cap on the qubit's time, with the waits between shots, over all resumes.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the qubit time, and measure nothing.")] = False,
    yes: Annotated[
        bool, Option("--yes", help="Do not ask before more than 10 minutes on a backend that may charge.")
    ] = False,
    rep_delay_us: flags.RepDelay = None,
    run_option: flags.RunOptions = None,
    scheduler: flags.Scheduler = None,
    max_evaluations: flags.MaxEvaluations = None,
    verbose: flags.Verbose = False,
) -> None:
    """Measure a qubit adaptively, and write a report."""
    from ccqns_experiments.cli.run import Spending, run_protocol

    setup = given(device=device, station=station, engine=engine, traces=traces, shots=shots, seed=seed)
    choices = given(method=method, precision=precision, budget=budget, logarithm=logarithm, model=model)
    setup, choices = (
        setup | given(backend=backend, function=function, qubits=qubits),
        choices | given(total_shots=total_shots, record_s=record_s, max_evaluations=max_evaluations),
    )
    limits = given(max_rabi_mhz=max_rabi_mhz, min_width_ns=min_width_ns, max_duration_us=max_duration_us)
    spending = Spending(max_seconds, dry_run, yes, flags.run_options(run_option, rep_delay_us))
    with search_log(verbose=verbose):
        run_protocol(protocol, setup, choices, limits, spending, out=out, resume=resume, scheduler=scheduler)


@app.command(context_settings={"allow_extra_args": True})
@reported
def analyze(
    context: Context,
    run_dir: Annotated[
        Path | None,
        Argument(metavar="[RUN_DIR]", help="An --out folder of run or analyze, to analyse again."),
    ] = None,
    sequences: Annotated[list[Path] | None, file("A table of sequences. Repeat it to join files.")] = None,
    counts: Annotated[list[Path] | None, file("Counts or expectations. Repeat it to join files.")] = None,
    decay: Annotated[
        list[Path] | None, file("Decays, as a table or as saved. Repeat it to join files.")
    ] = None,
    record: Annotated[
        list[Path] | None, file("The frequency, or single Ramsey shots, against time. It may repeat.")
    ] = None,
    where: Annotated[
        list[str] | None,
        flags.word("NAME=VALUE", "Keep only these decay points, such as one qubit's. It may repeat."),
    ] = None,
    along: Annotated[
        str | None, word("COLUMN", "Fit the decays at each value of this, such as time_s or qubit_hz.")
    ] = None,
    t1_us: Annotated[float | None, positive("The qubit's T1, if it is known and no curve gives it.")] = None,
    target: Annotated[flags.Target | None, Option(help="The spectra to estimate. Default: psd.")] = None,
    out: Annotated[Path | None, folder("Where the results go. Default: RUN_DIR.")] = None,
    method: flags.Method = None,
    precision: flags.Precision = None,
    budget: flags.Budget = None,
    logarithm: flags.Logarithm = None,
    model: flags.Model = None,
    min_width_ns: Annotated[float | None, positive("The narrowest pulse of the next sequences.")] = None,
    max_rabi_mhz: flags.MaxRabi = None,
    max_pulses: flags.MaxPulses = None,
    grid_ns: Annotated[float | None, positive("The sample period of the next sequences.")] = None,
    total_shots: flags.TotalShots = None,
    max_duration_us: flags.MaxDuration = None,
    max_evaluations: flags.MaxEvaluations = None,
    verbose: flags.Verbose = False,
) -> None:
    """Analyse measured data, and say what to measure next."""
    from ccqns_experiments.cli.analyze import analyze_inputs, find_inputs

    choices = given(
        target=target,
        method=method,
        precision=precision,
        budget=budget,
        logarithm=logarithm,
        model=model,
        t1_us=t1_us,
        total_shots=total_shots,
        max_evaluations=max_evaluations,
    )
    limits = given(
        min_width_ns=min_width_ns, max_rabi_mhz=max_rabi_mhz, max_pulses=max_pulses, grid_ns=grid_ns
    )
    limits |= given(max_duration_us=max_duration_us)
    if decay and run_dir and not run_dir.is_dir():
        # A shell's pattern after --decay gives several files.
        decay, run_dir = [*decay, run_dir, *map(Path, context.args)], None
    elif context.args:
        context.fail(f"Got unexpected extra argument ({context.args[0]})")
    inputs = find_inputs(run_dir, sequences or [], counts or [], decay or [], record or [], where or [])
    if along is not None:
        from ccqns_experiments.cli.series import analyze_along

        analyze_along(inputs, along, out or run_dir, choices | limits)
        return
    with search_log(verbose=verbose):
        analyze_inputs(inputs, out or run_dir, choices, limits)


app.command("import")(import_)
app.command()(monitor)


@app.command()
@reported
def simulate(
    sequences: flags.Sequences,
    device: Annotated[Path, file("A simulated qubit, or the name of a bundled protocol.")],
    out: Annotated[Path, file("Where the counts go.")],
    shots: Annotated[
        int | None, whole("For each setting. 0 writes expectations. Default: the table's shots column.")
    ] = None,
    engine: Annotated[flags.Engine, Option(help="The simulator's engine.")] = "auto",
    traces: flags.Traces = None,
    seed: flags.Seed = None,
    reference: Annotated[
        bool, Option("--reference", help="Add the rows that calibrate preparation and readout.")
    ] = False,
    scheduler: flags.Scheduler = None,
) -> None:
    """Write all 18 settings of each sequence on a simulated qubit."""
    from ccqns_experiments.cli.simulate import simulate_file

    simulate_file(
        sequences,
        device,
        out,
        shots,
        seed=seed,
        scheduler=scheduler,
        engine=engine,
        traces=traces,
        reference=reference,
    )


@app.command()
@reported
def design(
    out: Annotated[Path, file("Where the sequences go. A plot goes beside it.")],
    harmonics: Annotated[
        int | None, whole("The comb's harmonics are 0 to N - 1. auto needs none.", 1)
    ] = None,
    target: Annotated[
        Literal["psd", "quantum", "bispectrum", "axes", "cross", "auto"],
        Option(help="The spectra to design for, or auto's first round."),
    ] = "psd",
    cycle_ns: Annotated[float, positive("The cycle time.")] = 960,
    repetitions: Annotated[int, whole("Cycles in a train.", 1)] = 10,
    min_width_ns: Annotated[float, positive("The narrowest pulse.")] = 11,
    max_rabi_mhz: flags.MaxRabi = None,
    max_pulses: flags.MaxPulses = None,
    grid_ns: Annotated[float, positive("The instrument's sample period.")] = 1,
    one_pulse: Annotated[bool, Option("--one-pulse", help="Use one quarter-turn pulse throughout.")] = False,
    shots: Annotated[int, whole("For each setting, to state the expected errors.", 1)] = 10_000,
    seed: Annotated[int, whole("One seed gives one design.")] = 0,
    scheduler: flags.Scheduler = None,
) -> None:
    """Design sequences for a band, within the hardware's limits."""
    from ccqns_experiments.cli.design import design_file

    limits = given(
        min_width_ns=min_width_ns, max_rabi_mhz=max_rabi_mhz, max_pulses=max_pulses, grid_ns=grid_ns
    )
    request = {"cycle": cycle_ns / 1e9, "repetitions": repetitions, "seed": seed, "shots": shots}
    design_file(target, harmonics, out, limits | {"one_pulse": one_pulse}, request, scheduler=scheduler)


@app.command()
@reported
def predict(
    run_dir: Annotated[Path, Argument(metavar="RUN_DIR", help="An --out folder of run or analyze.")],
    sequences: flags.Sequences,
    out: Annotated[Path, file("Where the expectations go.")],
    cpmg: Annotated[int, whole("The pulses of the CPMG whose T2 is shown.", 1)] = 16,
) -> None:
    """Predict any sequences from the fitted noise, with errors."""
    from ccqns_experiments.cli.predict import predict_file

    predict_file(run_dir, sequences, out, cpmg=cpmg)


@app.command()
@reported
def tailor(
    run_dir: Annotated[Path, Argument(metavar="RUN_DIR", help="An --out folder of run or analyze.")],
    out: Annotated[Path, file("Where the sequences go, the best first. A plot goes beside it.")],
    idle_us: Annotated[float | None, positive("Protect any state for this long.")] = None,
    max_pulses: Annotated[int | None, whole("The most pi pulses in that time. Default: 256.", 1)] = None,
    gate: Annotated[Literal["x", "sx"] | None, Option(help="Or turn about x, by pi or by pi/2.")] = None,
    max_rabi_mhz: Annotated[float | None, positive("The peak Rabi rate. Default: the folder's.")] = None,
    min_width_ns: Annotated[float | None, positive("The narrowest pulse. Default: the folder's.")] = None,
    grid_ns: Annotated[float | None, positive("The sample period. Default: the folder's, or 1.")] = None,
) -> None:
    """Design decoupling or a gate for the fitted noise."""
    from ccqns_experiments.cli.tailor import tailor_file

    limits = given(
        min_width_ns=min_width_ns, max_rabi_mhz=max_rabi_mhz, max_pulses=max_pulses, grid_ns=grid_ns
    )
    tailor_file(run_dir, out, idle_us, gate, limits)


@app.command()
@reported
def diagnose(
    run_dir: Annotated[Path, Argument(metavar="RUN_DIR", help="An --out folder of run or analyze.")],
    facts: Annotated[Path | None, file("What you know of the qubit, in TOML, for physical units.")] = None,
    out: Annotated[Path | None, folder("Where the diagnosis and its report go. Default: RUN_DIR.")] = None,
    verbose: flags.Verbose = False,
) -> None:
    """Name the sources of the noise, and rank them."""
    from ccqns_experiments.cli.diagnose import diagnose_folder

    with search_log(verbose=verbose):
        diagnose_folder(run_dir, facts, out or run_dir)


@app.command()
@reported
def compare(
    before: Annotated[Path, Argument(metavar="RUN_DIR", help="The earlier run or analysis.")],
    after: Annotated[Path, Argument(metavar="RUN_DIR", help="The later one.")],
    out: Annotated[Path, folder("Where the comparison goes.")],
) -> None:
    """Say whether the noise changed between two runs."""
    from ccqns_experiments.cli.compare import compare_folders

    compare_folders(before, after, out)


@app.command()
@reported
def export(
    run_dir: Annotated[
        Path | None, Argument(metavar="[RUN_DIR]", help="An --out folder, whose noise or plots to export.")
    ] = None,
    *,
    sequences: Annotated[Path | None, file("A table of sequences, for programs or Pauli channels.")] = None,
    program_format: Annotated[
        Literal[
            "q1asm",
            "seqc",
            "openpulse",
            "laboneq",
            "qua",
            "device",
            "traces",
            "markov",
            "pauli",
            "pdf",
            "svg",
        ],
        Option("--format", help="The first five are programs. The others need RUN_DIR."),
    ],
    out: Annotated[Path, word("PATH", "A folder for programs and plots, and a file for the noise.")],
    full_scale_rabi_mhz: Annotated[
        float | None, positive("The Rabi rate at amplitude 1. Default: 200.")
    ] = None,
    station: Annotated[Path | None, file("Take the calibration from this station.")] = None,
    element: Annotated[
        list[str] | None, word("ROLE=NAME", "Your name for a line of laboneq or qua. It may repeat.")
    ] = None,
    idle_us: Annotated[float | None, positive("For pauli: a wait of this length.")] = None,
    gate: Annotated[Literal["x", "sx"] | None, Option(help="For pauli: this gate.")] = None,
    gate_ns: Annotated[float | None, positive("For pauli: the gate's length. Default: the shortest.")] = None,
    duration_us: Annotated[float | None, positive("For traces and markov. Default: twice T2.")] = None,
    step_ns: Annotated[float | None, positive("For traces. Default: a 1024th of the duration.")] = None,
    traces: Annotated[int | None, whole("How many traces. Default: 4000.", 1)] = None,
    seed: Annotated[int | None, whole("For traces. Default: 0.")] = None,
) -> None:
    """Write sequences for an instrument, or the measured noise for a simulator."""
    from ccqns_experiments.cli.export_noise import export_run, require_fitting_flags

    of_noise = given(idle_us=idle_us, gate=gate, gate_ns=gate_ns, duration_us=duration_us, step_ns=step_ns)
    of_noise |= given(traces=traces, seed=seed, sequences=sequences)
    of_programs = given(full_scale_rabi_mhz=full_scale_rabi_mhz, station=station, element=element or None)
    require_fitting_flags(program_format, run_dir, of_noise | of_programs)
    if run_dir:
        export_run(run_dir, program_format, out, of_noise)
        return
    from ccqns_experiments.cli.export import export_file

    export_file(
        of_noise["sequences"],
        program_format,
        out,
        full_scale_rabi_mhz=full_scale_rabi_mhz,
        station=station,
        elements=element or [],
    )


@app.command()
@reported
def calibrate(
    station: Annotated[Path, file("A QCoDeS station, with values that are roughly right.")],
    out: Annotated[Path | None, file("Where the calibrated station goes. Default: the same file.")] = None,
    shots: Annotated[int, whole("For each circuit.", 100)] = 2000,
    seed: Annotated[int | None, whole("For a simulated instrument.")] = None,
) -> None:
    """Measure a station's qubit frequency, Rabi rate and compression."""
    from ccqns_experiments.cli.calibrate import calibrate_file

    calibrate_file(station, out, shots=shots, seed=seed)


@app.command("self-test")
@reported
def self_test(
    function: Annotated[str, word("MODULE:NAME", flags.FUNCTION)],
    qubits: Annotated[str, word("N,N", "The qubits to test.")] = "0",
    max_rabi_mhz: flags.MaxRabi = None,
    min_width_ns: Annotated[float | None, positive("The narrowest pulse.")] = None,
    max_duration_us: Annotated[float | None, positive("The longest shot.")] = None,
    rep_delay_us: flags.RepDelay = None,
    run_option: flags.RunOptions = None,
) -> None:
    """Check in a few seconds that a function plays what it is given."""
    from ccqns_experiments.cli.function import self_test_function
    from ccqns_experiments.cli.run import qubits_in

    limits = given(max_rabi_mhz=max_rabi_mhz, min_width_ns=min_width_ns, max_duration_us=max_duration_us)
    self_test_function(function, qubits_in(qubits), limits, flags.run_options(run_option, rep_delay_us))
