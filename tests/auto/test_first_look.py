import numpy as np

from ccqns_lab import Count, Measurements, PulseSequence
from ccqns_lab.likelihoods.first_look import FirstLook


def test_a_survey_of_few_shots_rarely_locks_onto_an_alias_of_the_detuning():
    """With 20 shots some readings are unclear, which must not cut the longer ones off."""
    random, detuning, times = np.random.default_rng(0), 2e4, 1e-7 * 10 ** (np.arange(8) / 2)
    trains = [PulseSequence(f"auto1_{index}_ramsey", time) for index, time in enumerate(times)]
    reference = [Count("reference", *each) for each in (("z+", "z", 600, 100), ("z-", "z", 600, 500))]
    misses = []
    for _ in range(200):
        rows = [
            Count(train.name, "x+", axis, shots, int(random.binomial(shots, (1 - mean) / 2)))
            for train, shots in zip(trains, [20] * 6 + [100] * 2, strict=True)
            for turned in [2 / 3 * np.exp(train.duration * (1j * detuning - 1 / 400e-6))]
            for axis, mean in (("x", turned.real), ("y", turned.imag))
        ]
        misses.append(abs(FirstLook.at(trains, Measurements(reference + rows)).detuning - detuning))
    assert np.mean(np.array(misses) * times[-1] > np.pi) < 0.05
