"""What an analysis returns. Frequencies are in rad/s and spectra in 1/s."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.control.sequence import PulseSequence

if TYPE_CHECKING:
    from ccqns_lab.continuous.model import NoiseModel

Status = Literal["converged", "needs_more", "budget_spent", "inconsistent"]
Verdict = Literal["pass", "warn", "fail", "skipped"]


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One quantity from one estimator.

    Attributes:
        quantity: `re_` or `im_`, then `s_plus`, `s_minus`, `s_zzz` or `s_xzz`.
        estimator: `comb`, `kk` (inferred from the conjugate part) or `continuous`.
        omega: Shape (n,), or (n, 2) for a bispectrum.
        resolved: False where the data say nothing and the value comes from smoothness alone.
    """

    quantity: str
    estimator: str
    omega: Floats
    value: Floats
    stderr: Floats
    resolved: np.ndarray | None = None


@dataclass(frozen=True)
class Line:
    """A narrow line at ±center. `height` is above the background, and `weight` is ∫dω of one line."""

    center: Estimate
    fwhm: Estimate
    height: Estimate
    weight: Estimate
    shape: Literal["gaussian", "lorentzian"] = "gaussian"


@dataclass(frozen=True)
class Check:
    """A test of the result against its own data. Keys of `figures` carry their unit, as in files."""

    name: str
    verdict: Verdict
    message: str
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Iteration:
    """One pass of the adaptive loop, with the Kramers–Kronig scores that it saw.

    Attributes:
        chi: The paper's χ*, on the scale of `threshold`. None where the sequences form no comb.
        interval: The flagged interval, if any.
        action: What the loop did next.
        omega: Where the residual was read, shape (n,).
        residual: Δ there, in 1/s.
        scale: What Δ is divided by to give η.
        scores: χ_j of the intervals between, shape (n − 1,).
    """

    chi: float | None
    interval: tuple[float, float] | None
    action: str
    threshold: float | None = None
    omega: Floats = field(default_factory=lambda: np.zeros(0))
    residual: Floats = field(default_factory=lambda: np.zeros(0))
    scale: Floats = field(default_factory=lambda: np.zeros(0))
    scores: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Request:
    """A sequence to measure next, and the shots suggested for each setting."""

    sequence: PulseSequence
    shots: int


@dataclass(frozen=True, eq=False)
class CombMatrix:
    """A G matrix, sequences by comb points, with the label that the report gives it."""

    label: str
    values: Floats
    sequences: tuple[str, ...]
    points: tuple[str, ...]
    condition: float


@dataclass(frozen=True, eq=False)
class Series:
    """Points of a diagnostic plot: measured ones have `stderr` or markers, model ones are a curve."""

    label: str
    x: Floats
    y: Floats
    stderr: Floats | None = None
    curve: bool = False


@dataclass(frozen=True, eq=False)
class Diagnostic:
    """Data for one diagnostic plot, in the units that its axis labels name."""

    name: str
    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Spectra, lines and checks, and what to measure next.

    Attributes:
        estimates: Other fitted numbers. Keys carry their unit, as in files: `detuning_hz`.
        lines: Largest weight first.
        requests: The next sequences. Empty unless the status is `needs_more`.
        model: The fitted noise, for predictions.
    """

    target: str
    status: Status
    spectra: tuple[Spectrum, ...] = ()
    lines: tuple[Line, ...] = ()
    checks: tuple[Check, ...] = ()
    iterations: tuple[Iteration, ...] = ()
    warnings: tuple[str, ...] = ()
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    requests: tuple[Request, ...] = ()
    matrices: tuple[CombMatrix, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    model: NoiseModel | None = None

    def with_failures_warned(self) -> Result:
        """With a warning for each check that did not pass, and for a spectrum that is nowhere resolved."""
        doubts = [check.message for check in self.checks if check.verdict in ("warn", "fail")]
        if (resolved := self.spectrum().resolved) is not None and not resolved.any():
            doubts.append("The data resolve no part of the spectrum: it is only an upper bound, or a guess.")
        return replace(self, warnings=tuple(dict.fromkeys((*doubts, *self.warnings))))

    def _repr_html_(self) -> str:
        from ccqns_lab.formats.notebook import result_html

        return result_html(self)

    def spectrum(self, quantity: str = "re_s_plus", estimator: str = "continuous") -> Spectrum:
        for spectrum in self.spectra:
            if (spectrum.quantity, spectrum.estimator) == (quantity, estimator):
                return spectrum
        held = ", ".join(f"{each.quantity} ({each.estimator})" for each in self.spectra)
        raise KeyError(f"The result has no {quantity} from {estimator}. It has: {held}.")
