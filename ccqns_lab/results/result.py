"""What an analysis returns. Frequencies are in rad/s and spectra in 1/s."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from ccqns_lab.control.requests import Request
from ccqns_lab.core.records import (
    Band,
    Check,
    CombMatrix,
    Diagnostic,
    Estimate,
    Iteration,
    Line,
    Spectrum,
)

if TYPE_CHECKING:
    from ccqns_lab.results.model import NoiseModel

Status = Literal["converged", "needs_more", "budget_spent", "inconsistent"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Spectra, lines and checks, and what to measure next.

    Attributes:
        estimates: Other fitted numbers. Keys carry their unit, as in files: `detuning_hz`.
        lines: Largest weight first.
        requests: The next sequences. Empty unless the status is `needs_more`.
        model: The fitted noise, for predictions.
        bands: With `auto` or a record, which measurement constrains which frequencies.
        qubits: With the target `cross`, each qubit's own result. `spectra` and `lines` are the shared ones.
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
    bands: tuple[Band, ...] = ()
    qubits: tuple[Result, ...] = ()

    def with_failures_warned(self) -> Result:
        """With a warning for each check that did not pass, and for a spectrum that is nowhere resolved."""
        doubts = [check.message for check in self.checks if check.verdict in ("warn", "fail")]
        if failed := [f"`{check.name}`" for check in self.checks if check.verdict == "fail"]:
            doubts.append(f"Failed checks: {', '.join(failed)}.")
        power = (spectrum.resolved for spectrum in self.spectra if spectrum.quantity == "re_s_plus")
        if any(resolved is not None and not resolved.any() for resolved in power):
            part = "background" if self.lines else "spectrum"
            doubts.append(f"The data resolve no part of the {part}: it is only an upper bound, or a guess.")
        return replace(self, warnings=tuple(dict.fromkeys((*doubts, *self.warnings))))

    def _repr_html_(self) -> str:
        from ccqns_lab.plot.markup import result_html

        return result_html(self)

    def spectrum(self, quantity: str = "re_s_plus", estimator: str = "continuous") -> Spectrum:
        for spectrum in self.spectra:
            if (spectrum.quantity, spectrum.estimator) == (quantity, estimator):
                return spectrum
        held = ", ".join(f"{spectrum.quantity} ({spectrum.estimator})" for spectrum in self.spectra)
        raise KeyError(f"The result has no {quantity} from {estimator}. It has: {held}.")
