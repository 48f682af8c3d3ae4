"""Initial guesses for the tomography of one qubit, and for that of a pair."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from itertools import islice, product

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.fitting.guesses.guess import Guess, PowerLaw
from ccqns_lab.fitting.guesses.rotations import DetuningScan, rough_statics, white_level
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.formula import Given
from ccqns_lab.spectra.lines import STRONG_SHAPES, SpectralLine
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pair import PAIR_STATIC_PARAMETERS, QUBITS

_LEAST_CONTRAST = 0.01
# A fluctuator's rate starts at this share of the resolution: about one switch in three shots.
_USUAL_SWITCHING = 0.1
# The scan for a strong line: its rms 2B·T in radians, and the background as a share of the white level.
_SCANNED_CENTRES, _STRONG_STARTS, _PHASES, _WEAK = 30, 2, (4.0, 8.0, 16.0, 30.0), 0.3
# The scans of a pair: S·T of white noise, and ζ·T in radians over the longest train.
_LEVELS, _ZZ_ANGLES, _PAIR_STARTS = np.geomspace(0.01, 3, 9), np.linspace(-24, 24, 49), 4


def tomography_guesses(data: TomographyLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    nuisance, measured = data.usual_nuisance, data.measured[:-1]
    nuisance[0] = _rough_contrast(data)
    level = white_level(data.sequences, means := data.mean[:-1] / nuisance[0], measured)
    turns = rough_statics(data.response, level, means, measured)
    if Effect.AMPLITUDE_VARIATION in data.effects and turns[0][1]:
        # The scan takes all trains to share one error, and may have chosen it to suit their own.
        turns = [(0.0, 0.0), *turns]

    def guess(level: float, jump: float = 0.0, **static_values: float) -> Guess:
        """With a fluctuator if the detuning takes two values, each a `jump` from the mean."""
        law = PowerLaw(level, data.bins.top / 3, -0.5 * ("static_variance" in static_values))
        found = Guess(data.in_frame_of(Noise.of(**static_values)), nuisance, static_values, {DEPHASING: law})
        values = np.log([jump / 2 or 1, _USUAL_SWITCHING * data.bins.resolution, 1])
        return replace(found, components={Fluctuator.near(values): values}) if jump else found

    def with_strong_line() -> Iterator[Guess]:
        exact = copy((plain := guess(_WEAK * level)).likelihood)
        exact.has_model_error = False  # type: ignore[attr-defined]
        white = Noise.of(Given(lambda _: _WEAK * level), **held)
        yield from (
            replace(plain, likelihood=exact, line=line) for line in _strong_lines(data, white, nuisance)
        )

    scan = DetuningScan(data.sequences, {0.0, turns[0][0]}, means, measured)
    if Effect.QUASI_STATIC in data.effects:
        slow, turns = scan.gaussian, turns[:1]
        first = guess(slow.level, detuning=slow.mean, static_variance=slow.spread**2 / 4)
    else:
        first = guess(level, detuning=turns[0][0], amplitude_error=turns[0][1])
    if Effect.STRONG_LINES not in data.effects:
        yield [first]
        yield from ([guess(level, detuning=detuning, amplitude_error=error)] for detuning, error in turns[1:])
    elif jumping := scan.two_levels:
        yield [first, guess(jumping.level, jumping.spread, detuning=jumping.mean)]
        yield list(with_strong_line())
    else:
        yield list(with_strong_line()) or [first]


def detuning_scan(data: TomographyLikelihood) -> DetuningScan:
    return DetuningScan(data.sequences, [0.0], data.mean[:-1] / _rough_contrast(data), data.measured[:-1])


def _rough_contrast(data: TomographyLikelihood) -> float:
    along = PREPARED_VECTORS.ravel() * data.measured[-1]
    return max(along @ data.mean[-1] / (along @ along), _LEAST_CONTRAST) if along.any() else 1.0


def _strong_lines(data: TomographyLikelihood, white: Noise, nuisance: Floats) -> Iterator[tuple]:
    """The best of a scan. A strong line takes the signal from most trains, so no fit can feel its way."""
    trials, resolution = [], data.typical_resolution
    # The lowest lines turn the qubit furthest, so the scan is finest there.
    centers = data.bins.top * np.linspace(0, 1, _SCANNED_CENTRES + 1)[1:] ** 1.5
    for center, phase, shape in product(centers[centers > resolution], _PHASES, STRONG_SHAPES):
        weight = (phase * resolution) ** 2 / (16 * np.pi)
        noise = white.with_line(SpectralLine(shape), np.r_[center, np.log([resolution / 30, weight])])
        misses = data.rough_misses(noise, nuisance) * data.measured
        trials.append((float((misses**2).sum()), shape, center, weight))
    for _ in range(_STRONG_STARTS):
        if trials:
            yield (line := min(trials)[1:])
            trials = [trial for trial in trials if abs(trial[2] - line[1]) > resolution]


def pair_guesses(data: PairLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    """White noise on independent qubits. Rotations wrap around, so the static parameters are scanned."""
    nuisance, levels = data.usual_nuisance, _LEVELS / data.typical
    along = np.take_along_axis(data.prepared[-1], data.axes[-1][..., None], axis=-1)[..., 0]
    contrasts = ((along * data.mean[-1, :, :2]).sum(axis=0) + 0.09) / ((along**2).sum(axis=0) + 0.1)
    nuisance[[0, 3]] = contrasts.clip(0.05, 1)

    def misses(own: Floats, static_values: Mapping[str, float]) -> Floats:
        spectra = np.outer(np.append(own, [0, 0]), np.ones(len(data.bins.widths)))
        predicted = data.predict(
            spectra, np.array([static_values.get(name, 0.0) for name in PAIR_STATIC_PARAMETERS]), nuisance
        )
        return ((data.mean - predicted) ** 2)[data.shots > 0].sum(axis=0)

    def white(static_values: Mapping[str, float]) -> Floats:
        return levels[np.argmin([misses(np.full(2, level), static_values)[:2] for level in levels], axis=0)]

    rough, names = (
        white({}),
        [name for name in PAIR_STATIC_PARAMETERS if name.endswith(("detuning", "amplitude_error"))],
    )
    turns = (dict.fromkeys([*_rough_turns(data, q, rough[q], nuisance[3 * q]), (0.0, 0.0)]) for q in range(2))
    trials = (dict(zip(names, (*first, *second), strict=True)) for first, second in product(*turns))
    for static_values in islice(sorted(trials, key=lambda trial: misses(rough, trial).sum()), _PAIR_STARTS):
        couplings = _ZZ_ANGLES * data.bins.resolution / (2 * np.pi)
        # Of equal ones, as when no setting shows ZZ, the smallest.
        costs = [misses(rough, static_values | {"zz": zz}).sum() for zz in couplings] * (
            1 + 1e-4 * np.abs(_ZZ_ANGLES)
        )
        static_values["zz"] = couplings[costs.argmin()]
        laws = (PowerLaw(level, data.bins.top / 3) for level in white(static_values).tolist())
        yield [
            Guess(
                data.in_frame_of(static_values), nuisance, static_values, dict(zip(QUBITS, laws, strict=True))
            )
        ]


def _rough_turns(
    data: PairLikelihood, qubit: int, level: float, contrast: float
) -> list[tuple[float, float]]:
    """One qubit's likeliest detunings and amplitude errors, from its own outcomes alone."""
    states = (data.prepared[:-1, :, qubit] @ PREPARED_VECTORS.T).argmax(axis=-1)
    cells = (3 * states + data.axes[:-1, :, qubit])[..., None] == np.arange(18)
    shots = (cells * data.shots[:-1, :, None]).sum(axis=1)
    sums = (cells * (data.shots * data.mean[..., qubit])[:-1, :, None]).sum(axis=1)
    response = Response([train.sequence for train in data.trains[qubit::2]], data.bins)
    return rough_statics(response, level, sums / np.maximum(shots, 1) / contrast, shots > 0)[:2]
