"""What is found when a qubit is followed along an axis."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate, Series
from ccqns_lab.core.series import Defect, Event, Group, Stability, Trace
from ccqns_lab.results.result import Status


@dataclass(frozen=True, eq=False)
class Course:
    """How one quantity behaves along the axis.

    Attributes:
        spread: The standard deviation beyond shot noise. That of a decay time is relative.
        wanders: Whether it also changes gradually, and not by its `events` alone.
        readings: The places, the delays and the remaining coherence of its curves, for a map.
    """

    trace: Trace
    mean: Estimate
    spread: Estimate
    changes: bool
    wanders: bool = False
    events: tuple[Event, ...] = ()
    allan: Stability | None = None
    spectrum: Stability | None = None
    readings: tuple[Floats, Floats, Floats] | None = None


@dataclass(eq=False)
class Findings:
    """Those of one qubit, at one value of any other column that was swept too.

    Attributes:
        parking: The best frequencies in Hz, each with its T1.
        plots: The measured and fitted points of `defects` and `flux_noise`.
    """

    group: Group
    courses: list[Course]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    defects: list[Defect] = field(default_factory=list)
    parking: list[tuple[float, float]] = field(default_factory=list)
    plots: dict[str, tuple[Series, ...]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SeriesResult:
    """The findings along one column.

    Attributes:
        names: What the places 0, 1, … stand for, if the column holds text.
        failed: The group, place, quantity and reason of each curve that gave no value.
        totals: Estimates of the whole, such as the qubit time.
    """

    column: str
    findings: tuple[Findings, ...]
    status: Status = "converged"
    names: tuple[str, ...] = ()
    failed: tuple[tuple[Group, float, str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    totals: Mapping[str, Estimate] = field(default_factory=dict)

    @property
    def courses(self) -> list[Course]:
        return [course for own in self.findings for course in own.courses]

    @property
    def events(self) -> list[Event]:
        return sorted((event for course in self.courses for event in course.events), key=lambda own: own.at)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Several qubits have theirs in `findings` alone."""
        return (self.findings[0].estimates if len(self.findings) == 1 else {}) | dict(self.totals)

    def place(self, at: float) -> float | str:
        return self.names[int(at)] if self.names else float(at)
