"""The flags that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import BadParameter, Option

from ccqns_lab.core.errors import InputError


def given(**values: Any) -> dict[str, Any]:
    """The flags that the user did not leave out."""
    return {name: value for name, value in values.items() if value is not None}


def run_options(pairs: list[str] | None, rep_delay_us: float | None) -> dict[str, Any]:
    """A value is a number, true or false if it reads as one, and else text."""
    options = given(rep_delay=rep_delay_us and rep_delay_us / 1e6)
    for pair in pairs or ():
        name, _, text = (part.strip() for part in pair.partition("="))
        if not (name and text):
            raise InputError(f"--run-option must be NAME=VALUE, but is {pair!r}.")
        if name in ("shots", "seed_simulator", "meas_level", "meas_return"):
            raise InputError(f"--run-option must leave {name} to the run, which has --shots and --seed.")
        if name in options:
            raise InputError(f"A run option must be given once, but {name} is given twice.")
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[name] = text
    return options


def whole(flag_help: str, least: int = 0) -> Any:
    """A flag for a whole number, which may be written as 1e5."""

    def parse(text: str | int) -> int:
        try:
            value = int(text) if str(text).isdecimal() else float(text)
        except ValueError:
            value = float("nan")
        if not (value >= least and value % 1 == 0):
            raise BadParameter(f"It must be a whole number from {least}, but is {text}.")
        return int(value)

    return Option(parser=parse, metavar="N", help=flag_help)


def positive(flag_help: str, *, or_zero: bool = False) -> Any:
    def parse(text: str | float) -> float:
        try:
            value = float(text)
        except ValueError:
            value = float("nan")
        if not (0 < value < float("inf") or (or_zero and value == 0)):
            raise BadParameter(f"It must be a positive number, but is {text}.")
        return value

    return Option(parser=parse, metavar="X", help=flag_help)


def word(metavar: str, flag_help: str) -> Any:
    return Option(metavar=metavar, help=flag_help)


def file(flag_help: str) -> Any:
    return Option(metavar="FILE", help=flag_help)


def folder(flag_help: str) -> Any:
    return Option(metavar="DIR", help=flag_help)


Target = Literal["psd", "quantum", "bispectrum", "axes", "cross"]
Engine = Literal["auto", "fast", "dynamics"]

FUNCTION = "Your own play(program, shots), or a FunctionBackend, for any control stack."

Sequences = Annotated[Path, file("A table of sequences.")]
Seed = Annotated[int | None, whole("One seed gives one result. Without it, one is drawn and shown.")]
Traces = Annotated[
    int | None, whole("Monte Carlo traces. By default, enough to stay below the shot noise.", 1)
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Compute on this Dask cluster.")]
Method = Annotated[
    Literal["continuous", "comb"] | None,
    Option(help="The rule that picks the next sequences. Default: continuous."),
]
Precision = Annotated[
    float | None,
    positive("Stop at this relative error of each line's weight, and twice it of its width. Default: 0.05."),
]
Budget = Annotated[int | None, whole("The most extra sequences to ask for. Default: 12.")]
Logarithm = Annotated[
    Literal["map", "axis"] | None,
    Option(help="For the comb: of the whole Bloch map (default), or the paper's, one axis at a time."),
]
Model = Annotated[
    str | None, Option(metavar="TERMS", help="A named model to fit too, such as lorentzian+white+line.")
]
MaxEvaluations = Annotated[
    int | None,
    whole("The limit on the search for a model, in evaluations of the likelihood. Default: 30000.", 1),
]
Verbose = Annotated[bool, Option("--verbose", help="Show each move of that search, and its gain.")]
MaxRabi = Annotated[float | None, positive("The peak Rabi rate, after overlapping pulses add.")]
MaxPulses = Annotated[int | None, whole("The most pulses in a cycle.", 1)]
TotalShots = Annotated[
    int | None, whole("For auto: the shots of all settings. Default: a million over the squared contrast.", 1)
]
MaxDuration = Annotated[float | None, positive("For auto: the longest train. Default: 30 s.")]
RepDelay = Annotated[float | None, positive("The wait between two shots.", or_zero=True)]
RunOptions = Annotated[
    list[str] | None, word("NAME=VALUE", "An option of the backend, in SI units. It may repeat.")
]
