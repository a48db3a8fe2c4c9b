"""Phantom estimators written by hand for two models, as a yardstick. Each returns one sample for each path.

The paths of a pair share every firing that they can (the split coupling of Anderson, 2012).
"""

import numba
import numpy as np


@numba.njit
def _more_lost(generator, jobs, time_left, arrival, service, size):
    """The change in the jobs lost if one leaves now. The pair meets when the queue is full or empty."""
    while True:
        time_left -= generator.standard_exponential() / (arrival + service)
        if time_left < 0:
            return 0.0
        if generator.random() * (arrival + service) < arrival:
            if jobs == size:
                return -1.0
            jobs += 1
        elif jobs == 1:
            return 0.0
        else:
            jobs -= 1


@numba.njit
def _queue(generator, paths, arrival, service, size, horizon, spacing):
    samples = np.zeros(paths)
    for path in range(paths):
        now, jobs, phantom = 0.0, 0, spacing * generator.random()
        while now < horizon:
            total = arrival + service * (jobs > 0)
            now += generator.standard_exponential() / total
            while phantom < min(now, horizon):
                if jobs > 0:
                    samples[path] += spacing * _more_lost(
                        generator, jobs, horizon - phantom, arrival, service, size
                    )
                phantom += spacing
            jobs = min(jobs + 1, size) if generator.random() * total < arrival else jobs - 1
    return samples


def finite_queue(arrival, service, size, horizon, paths, seed):
    """The derivative of the jobs lost by an M/M/1 queue that holds `size` and starts empty, in its service rate."""
    spacing = 1 / (arrival + service)
    return _queue(np.random.default_rng(seed), paths, arrival, service, size, horizon, spacing)


@numba.njit
def _more_protein(generator, rna, protein, time_left, rates):
    """The change in the final protein if one messenger decays now. The copy lacks it, and its proteins."""
    decay, transcription, translation, degradation = rates
    rna, extra_rna, extra_protein = rna - 1, 1, 0
    while extra_rna or extra_protein:
        shared = transcription + (decay + translation) * rna + degradation * protein
        total = shared + (decay + translation) * extra_rna + degradation * extra_protein
        time_left -= generator.standard_exponential() / total
        if time_left < 0:
            break
        level = generator.random() * total
        if level < shared:
            rna, protein = _react(level - transcription, rna, protein, rates)
        else:
            extra_rna, extra_protein = _react(level - shared, extra_rna, extra_protein, rates)
    return -extra_protein


@numba.njit
def _react(level, rna, protein, rates):
    """A level below 0 is a transcription."""
    decay, _, translation, _ = rates
    if level < decay * rna:
        return rna + (1 if level < 0 else -1), protein
    return rna, protein + (1 if level < (decay + translation) * rna else -1)


@numba.njit
def _gene(generator, paths, rates, horizon, spacing):
    decay, transcription, translation, degradation = rates
    samples = np.zeros(paths)
    for path in range(paths):
        now, rna, protein, phantom = 0.0, 0, 0, spacing * generator.random()
        while now < horizon:
            total = transcription + (decay + translation) * rna + degradation * protein
            now += generator.standard_exponential() / total
            while phantom < min(now, horizon):
                if rna > 0:
                    samples[path] += (
                        spacing * rna * _more_protein(generator, rna, protein, horizon - phantom, rates)
                    )
                phantom += spacing
            rna, protein = _react(generator.random() * total - transcription, rna, protein, rates)
    return samples


def gene(decay, transcription, translation, degradation, horizon, paths, seed):
    """The derivative of the protein at the horizon, from none, in the decay rate of its messenger."""
    rates = float(decay), float(transcription), float(translation), float(degradation)
    return _gene(np.random.default_rng(seed), paths, rates, horizon, horizon / 10)
