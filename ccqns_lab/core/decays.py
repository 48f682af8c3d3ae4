"""Points of decay curves, as labs measure them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, Literal

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_one_of, require_whole
from ccqns_lab.core.scalars import make_plain, plain_number

DECAY_FAMILIES = (
    "cpmg",
    "cp",
    "ramsey",
    "echo",
    "hahn",
    "xy",
    "xy4",
    "xy8",
    "xy16",
    "uhrig",
    "spin_lock",
    "t1",
)

Reading = Literal["coherence", "signal", "counts"]
Coordinate = str | float

# Fewer times than this are no curve of their own, but part of a sweep of the pulse count or the Rabi rate.
FEWEST_TIMES = 4
_TITLES = {"ramsey": "Ramsey", "echo": "echo", "uhrig": "Uhrig", "spin_lock": "spin lock", "t1": "T1"}


@dataclass(frozen=True)
class DecayPoint:
    """One point of a decay, which reads offset + contrast·W for the coherence W that is left.

    Give exactly one of `coherence`, `signal`, and `shots` with `ones`.

    Attributes:
        pulses: The number of π pulses, centred at (j − ½)·total/pulses. 0 is Ramsey. For `uhrig` they are at
            total·sin²(πj/(2·pulses + 2)), and `spin_lock` and `t1` ignore it.
        total: The time between preparation and readout, in seconds.
        coherence: A reading that decays towards 0, unless the data show an offset.
        stderr: Of `coherence` or `signal`. None leaves it to be estimated from the scatter.
        pulse_width: In seconds. 0 is an ideal pulse.
        family: `cpmg`, `cp`, `ramsey`, `echo`, `hahn`, `xy`, `xy4`, `xy8`, `xy16`, `uhrig`, `spin_lock`
            or `t1`.
        signal: Any linear readout, of unknown scale, sign and offset.
        shots: With `ones`, the outcomes of a readout in single shots.
        curve: Points of one name share a contrast and an offset. By default those of one sequence do.
        rabi: The Rabi rate of a spin lock, in rad/s.
        coordinates: The names and values of its table's further columns, such as `qubit`, `time_s`,
            `qubit_hz` or `flux_phi0`. They may be given as a dict, and are kept as pairs in order of name.
            Points that differ only in them compare equal.

    Examples:
        >>> DecayPoint(8, 16e-6, 0.42, stderr=0.03, family="xy8").value
        0.42
        >>> DecayPoint(0, 5e-6, shots=1000, ones=250, family="t1").value
        0.5
    """

    pulses: int
    total: float
    coherence: float | None = None
    stderr: float | None = None
    pulse_width: float = 0.0
    family: str = "cpmg"
    _: KW_ONLY
    signal: float | None = None
    shots: int | None = None
    ones: int | None = None
    curve: str | None = None
    rabi: float | None = None
    coordinates: tuple[tuple[str, Coordinate], ...] | None = field(default=None, compare=False)
    pulses_per_flip: ClassVar[int] = 1

    def __post_init__(self) -> None:
        pairs = ((str(name), plain_number(value)) for name, value in dict(self.coordinates or ()).items())
        plain = ((name, value if isinstance(value, int | float) else str(value)) for name, value in pairs)
        vars(self)["coordinates"] = tuple(sorted(plain)) or None
        make_plain(self, counts=("pulses", "shots", "ones"))
        require_one_of("family", self.family, DECAY_FAMILIES)
        cap = caps.UHRIG_PULSES if self.family == "uhrig" else caps.PULSES_PER_CYCLE
        caps.require_at_most("pulses", self.pulses, cap)
        for name in ("pulses", "total", "pulse_width", "rabi"):
            if not (math.isfinite(value := getattr(self, name) or 0) and value >= 0):
                raise InputError(f"{name} must be finite and not negative, but is {value:g}.")
        require_whole("pulses", self.pulses, 0)
        if self.family == "spin_lock" and not self.rabi:
            raise InputError("A spin lock must have a Rabi rate (the column rabi_hz), but has none.")
        self._require_one_reading()
        if self.stderr is not None and not (math.isfinite(self.stderr) and self.stderr > 0):
            raise InputError(f"stderr must be positive and finite, but is {self.stderr}.")
        needed = self.flips * self.pulse_width
        if self.kind == "uhrig":
            needed = self.pulse_width / (2 * math.sin(math.pi / (2 * self.flips + 2)) ** 2)
        if needed > self.total * (1 + 1e-6):
            raise InputError(
                f"The pulses must fit in the total time of {self.total * 1e9:g} ns, "
                f"but take {needed * 1e9:g} ns."
            )

    def _require_one_reading(self) -> None:
        given = [name for name in ("coherence", "signal", "shots", "ones") if getattr(self, name) is not None]
        if given not in (["coherence"], ["signal"], ["shots", "ones"]):
            raise InputError(
                "A point must have a coherence, a signal, or shots with ones, "
                f"but has {' and '.join(given) or 'none of them'}."
            )
        if self.shots is not None and self.ones is not None:
            require_whole("shots", self.shots, 1)
            require_whole("ones", self.ones, 0)
            caps.require_at_most("shots", self.shots, caps.SHOTS)
            if self.ones > self.shots:
                raise InputError(f"ones must lie between 0 and shots ({self.shots}), but is {self.ones}.")
        elif not math.isfinite(self.value):
            raise InputError(f"{given[0]} must be finite, but is {self.value}.")

    @property
    def reading(self) -> Reading:
        return "counts" if self.shots else "signal" if self.coherence is None else "coherence"

    @property
    def value(self) -> float:
        """What was read. For counts it is the mean outcome, 1 − 2·ones/shots."""
        if self.shots:
            return 1 - 2 * (self.ones or 0) / self.shots
        return float(self.coherence if self.coherence is not None else self.signal or 0.0)

    @property
    def flips(self) -> int:
        """The π pulses that act on the noise."""
        return 0 if self.family in ("spin_lock", "t1") else int(self.pulses)

    @property
    def kind(self) -> str:
        """The family, under one name for each physical sequence."""
        if self.family in ("spin_lock", "t1"):
            return self.family
        if self.flips < 2:
            return "echo" if self.flips else "ramsey"
        return "cpmg" if self.family in ("ramsey", "echo", "hahn") else self.family


def sweep_labels(points: Sequence[DecayPoint]) -> list[str]:
    """For each point, a name for the sweep that it is part of, without the name of its `curve`."""

    def label(point: DecayPoint) -> tuple[str, str]:
        family = _TITLES.get(point.kind, point.kind.upper())
        if point.kind == "spin_lock":
            return family, f"{family}, {(point.rabi or 0) / math.tau / 1e6:.6g} MHz"
        return family, f"{family}, {point.flips} pulses" if point.flips > 1 else family

    labels, times = [label(point) for point in points], defaultdict(set)
    for point, (_, full) in zip(points, labels, strict=True):
        times[point.curve, full].add(point.total)
    return [
        full if len(times[point.curve, full]) >= FEWEST_TIMES else family
        for point, (family, full) in zip(points, labels, strict=True)
    ]


def joined_tables(tables: Mapping[str, Sequence[DecayPoint]]) -> list[DecayPoint]:
    """The points of several named tables. Curves of different tables stay different curves."""
    curves = {
        name: [point.curve or label for point, label in zip(points, sweep_labels(points), strict=True)]
        for name, points in tables.items()
    }
    distinct = [set(curve) for curve in curves.values()]
    if sum(map(len, distinct)) == len(set().union(*distinct)):
        return [point for points in tables.values() for point in points]
    return [
        replace(point, curve=f"{name}: {curve}")
        for name, points in tables.items()
        for point, curve in zip(points, curves[name], strict=True)
    ]
