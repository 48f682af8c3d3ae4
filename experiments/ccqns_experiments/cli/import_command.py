"""The flags of `ccqns import`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from ccqns_experiments.cli.flags import file, given, positive, whole, word
from ccqns_experiments.cli.outcome import reported


@reported
def import_(
    source: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="Of Quantify, QCoDeS, QUAlibrate, Tergite, QICK, qibocal, Qudi, Bruker or "
            "qiskit-experiments. Or any HDF5, netCDF, npz, npy, mat or JSON file, or a table.",
        ),
    ],
    out: Annotated[Path | None, file("Where the decay table goes.")] = None,
    family: Annotated[str | None, word("NAME", "t1, ramsey, echo, cpmg, xy8, spin_lock and so on.")] = None,
    pulses: Annotated[str | None, word("N", "The number of pi pulses, or the array of them.")] = None,
    swept: Annotated[
        Literal["total", "spacing", "half-spacing", "frequency"] | None,
        Option(help="What the file's time is."),
    ] = None,
    spacing_ns: Annotated[
        float | None, positive("The fixed spacing of a train that is read at its echoes.")
    ] = None,
    pulse_width_ns: Annotated[float | None, positive("The length of a pi pulse.", or_zero=True)] = None,
    rabi_mhz: Annotated[float | None, positive("The Rabi rate of a spin lock.")] = None,
    dataset: Annotated[str | None, word("NAME", "The run, qubit or sheet, if the file has several.")] = None,
    time: Annotated[str | None, word("ARRAY", "The swept time. Name a part as in 'data[:,0]'.")] = None,
    time_unit: Annotated[str | None, word("UNIT", "ns, us, ms or s.")] = None,
    time_scale: Annotated[
        float | None, positive("Multiplies the swept time, as 4 does for 4 ns cycles.")
    ] = None,
    time_offset_ns: Annotated[float | None, Option(metavar="X", help="Is added to the swept time.")] = None,
    signal: Annotated[str | None, word("ARRAY", "The readings: real, complex, I, or the magnitude.")] = None,
    quadrature: Annotated[str | None, word("ARRAY", "Q, if the signal is I.")] = None,
    phase: Annotated[str | None, word("ARRAY", "The phase, if the signal is the magnitude.")] = None,
    phase_unit: Annotated[str | None, word("UNIT", "deg or rad.")] = None,
    minus: Annotated[str | None, word("ARRAY", "The opposite projection, to subtract.")] = None,
    stderr: Annotated[str | None, word("ARRAY", "The standard errors of the readings.")] = None,
    ones: Annotated[str | None, word("ARRAY", "Counts of the outcome 1, in place of a signal.")] = None,
    shots: Annotated[str | None, word("N", "The shots behind those counts, or the array of them.")] = None,
    where: Annotated[list[str] | None, word("NAME=VALUE", "Keep only these points. It may repeat.")] = None,
    average: Annotated[bool, Option("--average", help="All readings at one time are repeats.")] = False,
    decays_to_zero: Annotated[bool, Option("--decays-to-zero", help="The signal's floor is 0.")] = False,
    calibration_points: Annotated[
        int | None, whole("So many last points read state 0 and then state 1. Default: detected.")
    ] = None,
) -> None:
    """Turn other programs' files into one decay table."""
    from ccqns_experiments.cli.importing import import_files

    arrays = given(
        time=time,
        signal=signal,
        quadrature=quadrature,
        phase=phase,
        minus=minus,
        stderr=stderr,
        ones=ones,
        shots=shots,
    )
    reading = given(
        dataset=dataset,
        time_unit=time_unit,
        phase_unit=phase_unit,
        time_scale=time_scale,
        time_offset_ns=time_offset_ns,
        decays_to_zero=decays_to_zero or None,
        where=where,
        average=average or None,
        calibration_points=calibration_points,
    )
    sequence = given(
        family=family,
        pulses=pulses,
        swept=swept,
        spacing_ns=spacing_ns,
        pulse_width_ns=pulse_width_ns,
        rabi_mhz=rabi_mhz,
    )
    import_files(source, out, arrays | reading | sequence)
