"""The parts of a result. Frequencies are in rad/s and spectra in 1/s."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ccqns_lab.core.arrays import Floats

Verdict = Literal["pass", "warn", "fail", "skipped"]
Shape = Literal["gaussian", "lorentzian", "tone", "spin"]


@dataclass(frozen=True)
class Estimate:
    """A posterior mean and standard deviation.

    Attributes:
        predicted: Whether it is the time of a sequence that was not measured, and follows from the spectrum.
    """

    value: float
    stderr: float
    unit: str = ""
    predicted: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether it differs from 0 by three standard errors."""
        return abs(self.value) > 3 * self.stderr


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One quantity from one estimator.

    Attributes:
        quantity: `re_` or `im_`, then `s_plus`, `s_minus`, `s_zzz`, `s_xzz` or two axes, as in `re_s_xx`. Or
            `s_amplitude`, in 1/Hz.
        estimator: `comb`, `kk` (inferred from the conjugate part) or `continuous`.
        omega: Shape (n,), or (n, 2) for a bispectrum.
        resolved: Where the value can be quoted. Elsewhere it comes from smoothness, or a line could hide.
        weakest_line: For Re S̃⁽⁺⁾, the least weight in rad/s² at which a narrow line would have been found.
        upper: For Re S̃⁽⁺⁾, a one-sided 95% bound where a `Band` is one, and NaN elsewhere.
    """

    quantity: str
    estimator: str
    omega: Floats
    value: Floats
    stderr: Floats
    resolved: np.ndarray | None = None
    weakest_line: Floats | None = None
    upper: Floats | None = None


@dataclass(frozen=True)
class Band:
    """Frequencies from `low` to `high`, of which the data give the spectrum, an upper bound, or nothing.

    Attributes:
        source: The measurement that says most there, such as `CPMG` or `record`. It is empty in a gap.
    """

    low: float
    high: float
    kind: Literal["measured", "bound", "gap"]
    source: str


@dataclass(frozen=True)
class Line:
    """A narrow line at ±center.

    Attributes:
        height: Above the background.
        weight: ∫dω of one of the two mirror images.
        shape: Gaussian noise with a `gaussian` or `lorentzian` profile, a `tone` of fixed amplitude, or
            one weakly coupled `spin`. The last two have no width, so only their centre and weight count.
        aliases: The other centres, in rad/s, that explain the data about as well.
        channel: `z`, `x`, `y` or `amplitude`. On the last, the height is in 1/Hz and the weight in rad.
    """

    center: Estimate
    fwhm: Estimate
    height: Estimate
    weight: Estimate
    shape: Shape = "gaussian"
    aliases: tuple[float, ...] = ()
    channel: str = "z"

    def is_peak(self, resolution: float) -> bool:
        """Whether it stands apart from zero frequency. If not, it only gives the slow noise its shape."""
        return self.center.value > max(self.fwhm.value, resolution)


@dataclass(frozen=True, kw_only=True)
class SharedLine(Line):
    """A line in the cross-spectrum of two qubits. Its height and weight are those in Re S₀₁, with their sign.

    Attributes:
        coherence: |S₀₁|/√(S₀₀·S₁₁) of the line by itself.
        phase: Of its S₀₁ at the centre, in radians.
    """

    coherence: Estimate
    phase: Estimate

    @property
    def sign(self) -> int:
        """1 if it moves the qubits together and −1 if oppositely. 0 if its phase is too near ±π/2 to say."""
        return int(np.sign(self.weight.value) * (abs(np.cos(self.phase.value)) > 2 * self.phase.stderr))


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
    """Points of a diagnostic plot: measured ones have `stderr` or markers, model ones are a curve.

    `residual` is each point's departure from the fit, in standard errors. It gets a panel of its own.
    """

    label: str
    x: Floats
    y: Floats
    stderr: Floats | None = None
    curve: bool = False
    residual: Floats | None = None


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
