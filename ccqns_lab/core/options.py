"""The choices that an analysis takes, and what the hardware can play."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_one_of, require_whole
from ccqns_lab.core.scalars import make_plain

Target = Literal["psd", "quantum", "bispectrum", "axes", "cross"]
Method = Literal["continuous", "comb"]
Logarithm = Literal["map", "axis"]


@dataclass(frozen=True, kw_only=True)
class DriveLimits:
    """Limits that designed and adaptive sequences obey.

    Attributes:
        min_width: The narrowest pulse, in seconds.
        max_rabi: The peak Rabi rate after overlapping pulses add, in rad/s. None sets no limit.
        max_pulses: The most pulses in a cycle. None sets no limit.
        grid: The sample period in seconds. Starts, widths and cycle times are multiples of it.
        one_pulse: Build designs, hold-outs and added sequences from one quarter-turn pulse, which an
            amplifier then distorts alike in all.
        max_duration: The longest train that `auto` may ask for, in seconds. None allows 30 s.

    Examples:
        A π pulse peaks at 2π/width, so a Rabi rate of at most 25 MHz makes it 40 ns wide:

        >>> from ccqns_lab import standard_sequence
        >>> limits = DriveLimits(max_rabi=2 * math.pi * 25e6)
        >>> round(standard_sequence("echo", cycle=1e-6, limits=limits).pulses[0].width * 1e9)
        40
    """

    min_width: float = 11e-9
    max_rabi: float | None = None
    max_pulses: int | None = None
    grid: float = 1e-9
    one_pulse: bool = False
    max_duration: float | None = None

    def __post_init__(self) -> None:
        make_plain(self, counts=("max_pulses",))
        for name, value in vars(self).items():
            if name != "one_pulse" and value is not None and not (math.isfinite(value) and value > 0):
                raise InputError(f"The limit {name} must be positive and finite, but is {value:g}.")


def tighter_limits(hardware: DriveLimits | None, asked: DriveLimits | None) -> DriveLimits | None:
    """The tighter of the two, limit by limit."""
    if hardware is None or asked is None:
        return hardware or asked
    return DriveLimits(
        min_width=max(hardware.min_width, asked.min_width),
        max_rabi=min(filter(None, (hardware.max_rabi, asked.max_rabi)), default=None),
        max_pulses=min(filter(None, (hardware.max_pulses, asked.max_pulses)), default=None),
        grid=hardware.grid * max(1, round(asked.grid / hardware.grid)),
        one_pulse=hardware.one_pulse or asked.one_pulse,
        max_duration=min(filter(None, (hardware.max_duration, asked.max_duration)), default=None),
    )


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions:
    """How to analyse, and when to stop asking for more.

    Attributes:
        target: The spectra to estimate.
        method: The adaptive rule that picks the next sequences.
        precision: The relative standard error asked of each line's weight. Its width gets twice this.
        budget: The most extra sequences to ask for, those already measured included.
        logarithm: The logarithm of the whole Bloch map, or the paper's, one axis at a time.
        limits: What the next sequences obey. None stays within what the given sequences use.
        model: A named model to fit as well, such as `lorentzian + white + line`.
        t1: In seconds, if it is known. It is then held, and not fitted.
        total_shots: The budget of `auto`, over all settings. None is 10⁶ over the squared readout contrast.
        record: How long `auto` takes timed shots for, in seconds. A tenth of its budget goes to them.
        max_evaluations: The search for a model ends after about so many evaluations of the likelihood. A
            result that reached this limit is not `converged`, and says what was left untried.
        components: Each a `NoiseComponent` of your own, to fit beside the background and the lines.
        policies: Functions of your own, which are asked once the built-in policies want no more. Each takes
            the `Result`, and returns a dict from further sequences to their shots for each setting.

    Examples:
        Ask for line weights to 2%, with T1 held at 30 µs. A value that cannot hold is refused at once:

        >>> options = AnalysisOptions(precision=0.02, t1=30e-6)
        >>> options.target, options.budget
        ('psd', 12)
        >>> AnalysisOptions(precision=2)
        Traceback (most recent call last):
            ...
        ccqns_lab.core.errors.InputError: precision must lie between 0 and 1, but is 2.
    """

    target: Target = "psd"
    method: Method = "continuous"
    precision: float = 0.05
    budget: int = 12
    logarithm: Logarithm = "map"
    limits: DriveLimits | None = None
    model: str | None = None
    t1: float | None = None
    total_shots: int | None = None
    record: float = 0.0
    max_evaluations: int = 30_000
    components: Sequence[Any] = ()
    policies: Sequence[Callable[[Any], Any]] = ()

    def __post_init__(self) -> None:
        make_plain(self, counts=("budget", "total_shots", "max_evaluations"))
        require_whole("max_evaluations", self.max_evaluations, 1)
        for name in ("components", "policies"):
            if not isinstance(given := getattr(self, name), list | tuple):
                raise InputError(f"{name} must be a list, but is a {type(given).__name__}.")
            object.__setattr__(self, name, tuple(given))
        if not all(map(callable, self.policies)):
            raise InputError("Each of the policies must be a function of a result, but one cannot be called.")
        for name, kind in (("target", Target), ("method", Method), ("logarithm", Logarithm)):
            require_one_of(name, getattr(self, name), get_args(kind))
        if (self.target, self.method) == ("axes", "comb"):
            raise InputError("The target `axes` must be analysed by `continuous`, but the method is `comb`.")
        if not 0 < self.precision < 1:
            raise InputError(f"precision must lie between 0 and 1, but is {self.precision}.")
        if self.t1 is not None and not (math.isfinite(self.t1) and self.t1 > 0):
            raise InputError(f"t1 must be positive and finite, but is {self.t1}.")
        if self.total_shots is not None:
            caps.require_at_most("total_shots", require_whole("total_shots", self.total_shots, 1), caps.SHOTS)
        if not (math.isfinite(self.record) and self.record >= 0):
            raise InputError(f"record must be finite and not negative, but is {self.record}.")
        if self.budget < 0:
            raise InputError(f"budget must not be negative, but is {self.budget}.")
