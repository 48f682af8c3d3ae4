"""T2* and the echo's T2, as far as the data give them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Estimate, Spectrum
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.own_decays import EXTRAPOLATED
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood, band_of
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.spectra.fluctuator import Fluctuator

# A decay time that was not measured itself is given if this share of it lies in the resolved band.
_RESOLVED_SHARE = 0.8
# A train with this |F(0)|/T would show static noise, which decides T2*.
_SEES_STATIC = 0.1
# One or two points, such as the first echo of a train, are no curve.
_FEWEST_TIMES = 3


def decay_times(model: NoiseModel, fit: Fit, spectrum: Spectrum) -> Iterator[tuple[str, Estimate]]:
    """Those that were measured, and those that the spectrum predicts, which say so."""
    decays = [
        point
        for data in fit.likelihood.parts
        if isinstance(data, CoherenceLikelihood)
        for point in data.points
    ]
    if not (tomography := fit.part(TomographyLikelihood)) and not decays:
        return
    trains = tomography[0].response.trains if tomography else ()
    sees_static = any(np.linalg.norm(train.area) > _SEES_STATIC * train.sequence.duration for train in trains)
    for key, pulses, kind in (("t2_star_s", 0, "ramsey"), ("t2_echo_s", 1, "echo")):
        times = {decay.total for decay in decays if decay.kind == kind and decay.total}
        # Jumps make the signal beat, so its first fall is given only where that was measured.
        if times or ((pulses or sees_static) and not fit.noise.all(Fluctuator)):
            with suppress(InputError):
                time = model.t2(pulses)
                if len(times) >= _FEWEST_TIMES and min(times) < time.value < EXTRAPOLATED * max(times):
                    if time.value > time.stderr:
                        yield key, time
                elif (
                    time.is_clear
                    and (tomography or not pulses or _refocused_as_slowly(decays, time.value))
                    and _resolved_share(model, spectrum, pulses, time.value) > _RESOLVED_SHARE
                ):
                    yield key, replace(time, predicted=True)


def _refocused_as_slowly(decays: Sequence[DecayPoint], time: float) -> bool:
    """Whether some sequence but Ramsey probes the frequencies that decide an echo of this length.

    Ramsey decays alike under white noise and under a static Lorentzian spread, which an echo undoes.
    """
    refocused = (decay for decay in decays if decay.total and decay.kind not in ("ramsey", "t1"))
    return any(band_of(decay)[0] < 2 * np.pi / time for decay in refocused)


def _resolved_share(model: NoiseModel, spectrum: Spectrum, pulses: int, time: float) -> float:
    """The share of the filter at this 1/e time, or of its exponent if that is less, that is resolved."""
    bins = model.bins
    blind = 1 - np.interp(bins.centres, spectrum.omega, np.asarray(spectrum.resolved, dtype=float), right=0)
    weights = model.decay_response(pulses, np.array([time])).kernel[0] * blind
    unresolved = float(weights @ model.noise.on_bins(bins)[0])
    # Where a static variance ends the Ramsey signal, the spectrum under its filter has little say.
    if not pulses and 2 * model.noise.static("static_variance") * time**2 > 0.5:
        return 1.0
    return 1 - max(weights.sum() / (2 * time), unresolved)
