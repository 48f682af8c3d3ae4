"""The infidelity of a sequence over draws from a fit's posterior, with any sources of noise switched off."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, softmax

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.forward.exponentials import exponentials
from ccqns_lab.forward.short_trains import FineResponse
from ccqns_lab.forward.slow_noise import DetuningGrid
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.background import Background
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import STATIC_PARAMETERS
from ccqns_lab.spectra.pulse_errors import PulseErrors

Bands = Sequence[tuple[float, float]]
"""Stretches of frequency, each from its low to its high end in rad/s."""

_Terms = dict[tuple[str, ...], Floats]

SLOW_CYCLES = 0.1
"""Dephasing counts as slow if it goes through less than this many cycles during the sequence."""

# A level's logarithm has a Gaussian tail only by approximation. Past this it would rule every mean.
_LARGEST_DEPARTURE = 3.0
_SOURCE_OF = {
    "detuning": "detuning",
    "relaxation": "t1",
    "amplitude_error": "drive",
    "static_variance": "slow",
}
# Of the echo's T2. It is about the least that spin qubits and NV centres show.
_LEAST_T2_STAR = 0.03
_ONE_SIGMA = (0.1587, 0.8413)


@dataclass(frozen=True, eq=False)
class SampledSpectrum:
    """A spectrum's mean on each bin, shape (1 + draws, bins), and the sources that it needs."""

    sources: tuple[str, ...]
    channel: Channel | CrossChannel
    spectra: Floats


class Posterior:
    """The fitted noise, and then draws around it in opposite pairs.

    Where the data did not measure the dephasing, its slope in log-log is drawn too, with a standard deviation
    of 1 as in the background's prior, over the first factor e from the nearest frequency that they did.
    If they did not measure the static noise, its T2* is drawn evenly in the logarithm, from 3% of T2 to T2.

    Args:
        fit: A result brings the bands that it measured.
        duration: That of the longest sequence to be judged.
        measured: The bands of a bare model. By default, all up to the highest frequency that was probed.
    """

    def __init__(
        self, fit: Result | NoiseModel, duration: float, draws: int, measured: Bands | None = None
    ) -> None:
        self.model = model = model_of(fit)
        resolution = min(model.bins.resolution, math.tau / duration)
        self.bins = FrequencyBins.covering(resolution, model.bins.top)
        if measured is None:
            measured = measured_bands(fit) if isinstance(fit, Result) else None
        self.measured = [(0.0, model.bins.top)] if measured is None else list(measured)
        normals = np.random.default_rng(0).standard_normal((draws // 2, len(model.noise.values) + 3))
        normals = np.vstack([0 * normals[0], normals, -normals])
        # Parameters differ by many orders of magnitude, so it is their correlations that are factorised.
        stderr = np.sqrt(np.maximum(np.diag(model.covariance), 0))
        scale = np.where(stderr > 0, stderr, 1)
        variances, axes = np.linalg.eigh(model.covariance / np.outer(scale, scale))
        self._deviations = normals[:, 3:] @ (axes * np.sqrt(np.maximum(variances, 0)) @ axes.T) * stderr
        self._slopes = normals[:, :2]
        self.static_values = model.noise.static_values + self._deviations[:, : len(STATIC_PARAMETERS)]
        for name in ("relaxation", "static_variance"):
            self.static(name)[:] = np.maximum(self.static(name), 0)
        self.knows_slow_noise = bool(
            self.static("static_variance").any() or any(low <= 0 for low, _ in self.measured)
        )
        """Whether the data give the quasi-static noise, which takes a Ramsey signal or the like."""
        if not self.knows_slow_noise:
            t2 = math.tau / model.bins.resolution
            with suppress(InputError):
                t2 = model.t2().value
            self.static("static_variance")[1:] = 0.5 / (t2 * _LEAST_T2_STAR ** ndtr(normals[1:, 2])) ** 2

    def static(self, name: str) -> Floats:
        return self.static_values[:, STATIC_PARAMETERS.index(name)]

    @cached_property
    def pulse_losses(self) -> dict[PulseErrors, Floats]:
        """The values of each draw. None is a gain."""
        noise = self.model.noise
        return {
            own: (noise.values_of(own) + self._deviations[:, noise.parts[own]]).clip(0)
            for own in noise.all(PulseErrors)
        }

    @cached_property
    def reach(self) -> Floats:
        """For each bin, the logarithm of its ratio to the nearest measured frequency: 0 if it is one."""
        omega = self.bins.centres
        if not self.measured:
            return np.ones(len(omega))
        ratios = np.log([omega / np.clip(omega, low, max(high, 1e-300)) for low, high in self.measured])
        reach = ratios[np.abs(ratios).argmin(axis=0), np.arange(len(omega))]
        # What is slower than all that was located has its variance measured.
        slowest = omega < min(low for low, _ in self.measured)
        return np.where(slowest & self.knows_slow_noise, 0, reach)

    @cached_property
    def components(self) -> list[SampledSpectrum]:
        own = list(self._components())
        return [*own, *self._cross_spectra(own)]

    def mean_spectrum(self, channel: Channel | CrossChannel) -> Floats:
        return _summed(self.components, channel)[1:].mean(axis=0)

    def _components(self) -> Iterator[SampledSpectrum]:
        noise, bins = self.model.noise, self.bins
        for index, background in enumerate(noise.backgrounds):
            part = noise.background_slice(index)
            channel: Channel | CrossChannel | None = background.channel
            logs = self._deviations[:, part] @ background.spline.basis(bins.centres).T
            if channel == DEPHASING:
                logs += self._slopes @ [np.clip(self.reach, 0, 1), np.clip(self.reach, -1, 0)]
            factors = np.exp(np.clip(logs, -_LARGEST_DEPARTURE, _LARGEST_DEPARTURE))
            yield SampledSpectrum(
                (_background_of(background.channel),),
                background.channel,
                background.on_bins(noise.values[part], bins)[0] * factors,
            )
        # Lines are numbered as `NoiseModel.lines` lists them. The others only give a background its shape.
        numbers = {(line.center.value, line.channel): k for k, line in enumerate(self.model.lines, 1)}
        for component in noise.components:
            if isinstance(channel := component.channel, Channel) and not isinstance(component, Background):
                source, values = component.name, noise.values_of(component)
                most = np.full(len(values), _LARGEST_DEPARTURE)
                if isinstance(component, SpectralLine):
                    # Of all these parameters, only a line's centre is no logarithm.
                    number, most[0] = numbers.get((abs(values[0]), channel.name)), np.inf
                    source = f"line{number}" if number else _background_of(channel)
                draws = values + np.clip(self._deviations[:, noise.parts[component]], -most, most)
                yield SampledSpectrum(
                    (source,), channel, np.array([component.on_bins(v, bins)[0] for v in draws])
                )

    def _cross_spectra(self, own: list[SampledSpectrum]) -> Iterator[SampledSpectrum]:
        """Each goes with either of its two backgrounds."""
        noise, omega = self.model.noise, self.bins.centres
        unit = np.ones(len(omega)), np.zeros((len(omega), len(noise.values)))
        for each in noise.all(Coherency):
            coherency, jacobian = each.density(noise.values, noise.parts[each], omega, unit, unit)
            first, second = each.channel.first, each.channel.second
            spectra = np.clip(coherency + self._deviations @ jacobian.T, -1, 1)
            spectra *= np.sqrt(np.maximum(_summed(own, first) * _summed(own, second), 0))
            yield SampledSpectrum((_background_of(first), _background_of(second)), each.channel, spectra)


class Infidelity:
    """1 − F of one sequence against its rotation without noise, by `Response` at second order."""

    def __init__(self, posterior: Posterior, sequence: PulseSequence) -> None:
        self._posterior, self._sequence, self._ideal = posterior, sequence, ideal_rotation(sequence)
        self._frames: dict[tuple[float, ...], tuple[Response, _Terms]] = {}

    @cached_property
    def sources(self) -> list[str]:
        """Those that the model has."""
        posterior = self._posterior
        static_values = [_SOURCE_OF[name] for name in STATIC_PARAMETERS if posterior.static(name).any()]
        return list(
            dict.fromkeys(
                [
                    *static_values,
                    "slow",
                    *["pulses"] * len(posterior.pulse_losses),
                    *(component.sources[0] for component in posterior.components),
                ]
            )
        )

    def __call__(self, sources: Collection[str] | None = None, *, extra_amplitude: float = 0.0) -> Floats:
        """At the fit and for each draw, with only these sources and a further error of the amplitude."""
        sources = self.sources if sources is None else sources
        static_values = self._posterior.static_values * [
            _SOURCE_OF[name] in sources for name in STATIC_PARAMETERS
        ]
        static_values[:, STATIC_PARAMETERS.index("amplitude_error")] += extra_amplitude
        response, terms = self._frame(static_values[0])
        deviations = static_values - [response.frame.get(name, 0.0) for name in STATIC_PARAMETERS]
        generators = np.einsum("ds,msij->dmij", deviations, response.static_generators[..., :3, :3])
        generators += sum(term for needed, term in terms.items() if all(each in sources for each in needed))
        overlaps = np.einsum("mij,dmji->dm", self._ideal.T @ response.rotations, exponentials(generators))
        return 0.5 - (overlaps * _weights(response.grid, static_values)).sum(axis=1) / 6

    def unmeasured_share(self) -> float:
        """How much of the fitted noise's second-order error comes from frequencies that were not measured."""
        posterior = self._posterior
        response, _ = self._frame(posterior.static_values[0])
        weights = _weights(response.grid, posterior.static_values[:1])[0]
        losses = -weights @ np.trace(response.kernel().reshape(len(weights), 3, 3, -1), axis1=1, axis2=2) / 6
        backgrounds = sum(
            component.spectra[0] for component in posterior.components if component.sources == ("background",)
        )
        linear = -np.log1p(-2 * np.clip(self()[0], 1e-300, 0.499)) / 2
        return float(np.clip((losses * backgrounds)[posterior.reach != 0].sum() / linear, 0, 1))

    def _frame(self, static_values: Floats) -> tuple[Response, _Terms]:
        """The response that holds these static terms exactly, and each source's part of the generators."""
        posterior, key = (
            self._posterior,
            tuple(np.delete(static_values, STATIC_PARAMETERS.index("relaxation"))),
        )
        if key not in self._frames:
            noise = posterior.model.noise.with_statics(
                **dict(zip(STATIC_PARAMETERS, static_values, strict=True))
            )
            response, terms = (
                FineResponse.in_frame_of(noise, [self._sequence], posterior.bins),
                _Terms(),
            )
            for part in self._parts:
                overlaps = part.spectra @ response.kernel(part.channel).T
                terms[part.sources] = terms.get(part.sources, 0) + overlaps.reshape(len(overlaps), -1, 3, 3)
            for errors, draws in posterior.pulse_losses.items():
                terms["pulses",] = -(draws @ response.exposures(errors).T)[..., None, None] * np.eye(3)
            self._frames[key] = response, terms
        return self._frames[key]

    @cached_property
    def _parts(self) -> list[SampledSpectrum]:
        """The components, with the slow part of the background as one of its own."""
        bins, parts = self._posterior.bins, []
        slow = np.clip(
            (SLOW_CYCLES * math.tau / self._sequence.duration - bins.edges[:-1]) / bins.widths, 0, 1
        )
        for each in self._posterior.components:
            if each.sources == ("background",):
                parts.append(SampledSpectrum(("slow",), each.channel, each.spectra * slow))
                each = replace(each, spectra=each.spectra * (1 - slow))
            parts.append(each)
        return parts


def _background_of(channel: Channel) -> str:
    return {"z": "background", "amplitude": "drive"}.get(channel.name, f"background_{channel.name}")


def _summed(components: list[SampledSpectrum], channel: Channel | CrossChannel) -> Floats:
    return np.sum([component.spectra for component in components if component.channel == channel], axis=0)


def model_of(fit: Result | NoiseModel) -> NoiseModel:
    model = fit.model if isinstance(fit, Result) else fit
    if not isinstance(model, NoiseModel):
        given = "a result without one" if isinstance(fit, Result) else f"a {type(fit).__name__}"
        raise InputError(f"The noise must be a NoiseModel or a result that has one, but is {given}.")
    return model


def measured_bands(result: Result) -> Bands | None:
    """Where a result gives the dephasing or bounds it. None if it does not say."""
    if result.bands:
        return [(band.low, band.high) for band in result.bands if band.kind != "gap"]
    for spectrum in result.spectra:
        if (spectrum.quantity, spectrum.estimator) == ("re_s_plus", "continuous"):
            omega, seen = spectrum.omega, np.asarray(spectrum.resolved, dtype=bool)
            borders = np.concatenate([omega[:1], (omega[:-1] + omega[1:]) / 2, omega[-1:]])
            return borders[np.flatnonzero(np.diff(seen, prepend=False, append=False))].reshape(-1, 2).tolist()
    return None


def spread(values: Floats) -> float:
    """Half the range of the middle 68% of the draws, which for a Gaussian is its standard deviation."""
    return float(np.diff(np.quantile(values[1:], _ONE_SIGMA))[0] / 2)


def _weights(grid: DetuningGrid | None, static_values: Floats) -> Floats:
    """Of the grid's detunings, shape (draws, members)."""
    if grid is None:
        return np.ones((len(static_values), 1))
    center, variance = (
        static_values[:, [STATIC_PARAMETERS.index(name)]] for name in ("detuning", "static_variance")
    )
    return softmax(-((grid.detunings - center) ** 2) / (8 * variance + 1e-6 * grid.std**2), axis=1)
