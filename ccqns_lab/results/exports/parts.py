"""The fitted dephasing, sorted by how a simulator must treat each part."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.errors import InputError
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import measured_bands, model_of
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import SpectralLine, TriggeredTone
from ccqns_lab.spectra.noise import Noise


class Tone(NamedTuple):
    """B = amplitude·cos(omega·t + phase), in rad/s. Without a phase, each shot has a random one."""

    amplitude: float
    omega: float
    phase: float | None


class Telegraph(NamedTuple):
    """B jumps between 2·amplitude·(1 − upper) and −2·amplitude·upper. The rate is that up plus that down."""

    amplitude: float
    rate: float
    upper: float


class NoiseParts(NamedTuple):
    """`gaussian` holds the static variance and all other dephasing. A single spin counts as Gaussian."""

    gaussian: Noise
    tones: list[Tone]
    telegraphs: list[Telegraph]

    @classmethod
    def of(cls, model: NoiseModel) -> NoiseParts:
        noise, tones, telegraphs = model.noise, [], []
        gaussian = Noise.of(static_variance=max(noise.static("static_variance"), 0))
        for part in (part for part in noise.components if part.channel == DEPHASING):
            values = noise.values_of(part)
            if isinstance(part, Fluctuator):
                telegraphs.append(
                    Telegraph(math.exp(values[0]), math.exp(values[1]), float(expit(values[2])))
                )
            elif isinstance(part, SpectralLine) and part.shape == "tone":
                phase = float(values[3]) if isinstance(part, TriggeredTone) else None
                tones.append(Tone(math.sqrt(2 * math.exp(values[2]) / math.pi), abs(float(values[0])), phase))
            else:
                is_spin = isinstance(part, SpectralLine) and part.shape == "spin"
                gaussian = gaussian.with_component(SpectralLine("gaussian") if is_spin else part, values)
        return cls(gaussian, tones, telegraphs)


def usual_duration(model: NoiseModel) -> float:
    """Twice the echo's T2, or else the longest train."""
    with suppress(InputError):
        return float(f"{2 * model.t2().value:.2g}")
    return math.tau / model.bins.resolution


def highest_measured(result: Result) -> float:
    return max((high for _, high in measured_bands(result) or ()), default=model_of(result).bins.top)


def limits_of_model(result: Result) -> Iterator[str]:
    """What every export assumes or leaves out, because the fit does."""
    model, bands = model_of(result), measured_bands(result)
    if bands:
        low, high = min(low for low, _ in bands) / math.tau, highest_measured(result) / math.tau
        yield (
            f"The data measure or bound the spectrum from {low:.3g} to {high:.3g} Hz. In gaps and outside "
            "that band it is the fit's smooth continuation, with no lines."
        )
    else:
        yield "The data resolve no band of the spectrum, so its shape is the fit's smooth guess."
    if not (model.noise.static("static_variance") or "t2_star_s" in result.estimates):
        yield "The data do not give the quasi-static noise, so a plain wait may dephase much faster."
    if model.relaxation.value <= 0 or (model.relaxation.stderr and not model.relaxation.is_clear):
        yield "The data do not give T1. Any relaxation may be part of the dephasing."
    yield "The noise is classical and steady. Drift, and any commutator spectrum or bispectrum, are left out."
    if any(line.shape == "spin" for line in model.noise.lines):
        yield "A single nuclear spin is given as Gaussian noise of its weight, so its dips are too shallow."
    if any(check.name == "gaussian_noise" for check in result.checks) and not model.noise.all(Fluctuator):
        yield "Jumps, as of photons, are given as the Gaussian noise that decays alike under CPMG."
    if result.status == "inconsistent":
        yield "No spectrum explained these data, so this noise may mislead."


def dephasing_only(result: Result) -> Iterator[str]:
    """For the exports that give B(t) and nothing else."""
    others = ["the pulses' errors", "readout errors"]
    others += ["the hyperfine splitting"] * ("hyperfine_splitting_hz" in result.estimates)
    others += ["noise on x, y and in the drive"] * (len(model_of(result).noise.channels) > 1)
    yield f"T1 and the detuning are given as numbers, for you to add. Left out are {', '.join(others)}."


def statics(model: NoiseModel) -> dict[str, float]:
    return {
        "relaxation_per_s": float(np.maximum(model.relaxation.value, 0)),
        "detuning_hz": -model.detuning.value / math.tau,
    }
