import numpy as np
import pytest

from ccqns_lab.core.records import Check, CombMatrix, Diagnostic, Estimate, Iteration, Line, Series, Spectrum
from ccqns_lab.results.result import Result

MHZ = 2e6 * np.pi


@pytest.fixture(scope="session")
def result():
    """A result with one of everything. Nothing is resolved above 6 MHz."""
    teeth, fine = MHZ * np.arange(8.0), MHZ * np.linspace(0, 8, 81)

    def parts(omega, estimator, resolved=None):
        value = 1e5 / (1 + 1j * omega / (2 * MHZ))
        for quantity, part in (("re_s_plus", value.real), ("im_s_plus", value.imag)):
            yield Spectrum(quantity, estimator, omega, part, np.full(omega.size, 2e3), resolved)

    scores = Iteration(
        5.0, (3 * MHZ, 4 * MHZ), "resample", 3.0, teeth, teeth / MHZ, np.ones(8), np.arange(7.0)
    )
    points = Series("measured", np.arange(3.0), np.ones(3), np.ones(3))
    return Result(
        target="psd",
        status="converged",
        spectra=(*parts(teeth, "comb"), *parts(teeth[1:], "kk"), *parts(fine, "continuous", fine < 6 * MHZ)),
        lines=(
            Line(
                Estimate(3.5 * MHZ, 0.012 * MHZ), Estimate(0.2 * MHZ, 0), Estimate(1e5, 2e3), Estimate(1, 1)
            ),
        ),
        checks=(Check("holdout", "pass", "Hold-outs are predicted."),),
        iterations=(scores, Iteration(None, None, "stop")),
        estimates={"detuning_hz": Estimate(-1234.0, 56.0)},
        matrices=(CombMatrix("G_zz", 1e-5 * np.eye(2), ("a", "b"), ("0", "1"), 1.0),),
        diagnostics=(Diagnostic("holdout", "Hold-outs", "x", "y", (points,)),),
    )
