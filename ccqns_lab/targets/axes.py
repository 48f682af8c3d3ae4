"""The target `axes`: the spectra on x, y and z and of the drive, with the cross-spectra between the axes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccqns_lab.control.channels import CHANNELS, DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Check, Iteration, Spectrum
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import Findings
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.targets.bands import ONE_SIDED_95
from ccqns_lab.targets.resolved import box_errors, tabulated

_OTHERS = tuple(channel for channel in CHANNELS.values() if channel != DEPHASING)

# A bound holds for noise that is flat over this share of the frequency each way, or so many resolutions.
_BOX_SHARE, _BOX_RESOLUTIONS = 0.2, 6.0
_SPOKEN_OF = {"x": "on x", "y": "on y", "amplitude": "in the drive's amplitude"}


def with_channels(result: Result, found: Findings) -> Result:
    """With a spectrum or an upper bound for each other channel, and the cross-spectra that the fit holds."""
    fit, model = found.fit, result.model
    assert model is not None
    omega = result.spectrum().omega
    spectra = {
        other: replace(tabulated(model, found, (), other)[0], weakest_line=None)
        if other in fit.noise.channels
        else _bound(fit, other, omega)
        for other in _OTHERS
    }
    crossed = _cross_spectra(model, {DEPHASING: result.spectrum(), **spectra})
    return replace(
        result,
        target="axes",
        iterations=(Iteration(None, None, ""),),
        spectra=(*result.spectra, *spectra.values(), *crossed),
        checks=(*result.checks, _channels_check(fit, found.term_support)),
    )


def _bound(fit: Fit, channel: Channel, omega: Floats) -> Spectrum:
    """The value is the model's, 0. Its error is such that the one-sided 95% bound follows from it."""
    reach = np.maximum(_BOX_SHARE * omega, _BOX_RESOLUTIONS * fit.likelihood.typical_resolution)
    excess, stderr = box_errors(fit, channel, np.maximum(omega - reach, 0), omega + reach)
    upper, nothing = excess.clip(0) + ONE_SIDED_95 * stderr, np.zeros(len(omega))
    return Spectrum(
        channel.quantity, "continuous", omega, nothing, upper / ONE_SIDED_95, nothing > 0, upper=upper
    )


def _cross_spectra(model: NoiseModel, own: dict[Channel, Spectrum]) -> Iterator[Spectrum]:
    omega = own[DEPHASING].omega
    for channel in (each.channel for each in model.noise.all(Coherency)):
        both = model.spectrum_with_stderr(omega, channel.first.name + channel.second.name)
        value, stderr = (each.imag if channel.imaginary else each.real for each in both)
        first, second = (own[each] for each in (channel.first, channel.second))
        resolved = np.isin(omega, first.omega[first.resolved]) & np.isin(omega, second.omega[second.resolved])
        yield Spectrum(channel.name, "continuous", omega, value, stderr, resolved)


def _channels_check(fit: Fit, support: dict[str, float]) -> Check:
    present = [channel.name for channel in fit.noise.channels]
    found, absent = (
        [text for name, text in _SPOKEN_OF.items() if (name in present) == held] for held in (True, False)
    )
    pairs = dict.fromkeys(
        f"{c.channel.first.name} and {c.channel.second.name}" for c in fit.noise.all(Coherency)
    )
    sentences = [
        f"Beside dephasing there is noise {_listed(found)}."
        if found
        else "Dephasing alone explains the data.",
        *([f"Noise {_listed(absent)} has only an upper bound."] if absent else []),
        *(f"The noise on {pair} is correlated." for pair in pairs),
    ]
    figures = {f"log_odds_{name}": value for name, value in support.items()}
    return Check("channels", "pass", " ".join(sentences), {"detected": len(found), **figures})


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
