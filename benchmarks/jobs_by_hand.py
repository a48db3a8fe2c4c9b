"""The estimators of `job_models`, derived by hand and compiled by Numba. Draws are made in the loop.

Each returns a row for each path: its costs, their derivatives, and last the number of its events.
"""

from __future__ import annotations

import numba
import numpy as np


@numba.njit
def station(rng: np.random.Generator, paths: int, horizon: float, servers: int, size: float, mean: float):
    """Sojourn and length. The jobs in service lie in a heap by their departures, and the others in a ring."""
    results, room = np.empty((paths, 5)), 4096
    due, shift, came, line = np.empty(servers + 1), np.empty(servers), np.empty(servers), np.empty(room)
    for path in range(paths):
        now = sojourn = length = d_sojourn = 0.0
        arrival, jobs, busy, first, last, events = rng.standard_exponential(), 0, 0, 0, 0, 0
        due[:] = np.inf
        while min(arrival, due[0]) < horizon:
            events += 1
            length += jobs * (min(arrival, due[0]) - now)
            if arrival < due[0]:
                now, arrival = arrival, arrival + rng.standard_exponential()
                if jobs >= size:
                    continue
                jobs += 1
                if busy == servers:
                    line[last % room], last = now, last + 1
                    continue
                slope, arrived, place, busy = rng.standard_exponential(), now, busy, busy + 1
                end = now + mean * slope
                while place and due[(place - 1) >> 1] > end:
                    above = (place - 1) >> 1
                    due[place], shift[place], came[place], place = (
                        due[above],
                        shift[above],
                        came[above],
                        above,
                    )
            else:
                now, jobs = due[0], jobs - 1
                sojourn, d_sojourn = sojourn + now - came[0], d_sojourn + shift[0]
                if first < last:
                    work = rng.standard_exponential()
                    end, slope, arrived, first = (
                        now + mean * work,
                        shift[0] + work,
                        line[first % room],
                        first + 1,
                    )
                else:
                    busy -= 1
                    end, slope, arrived, due[busy] = due[busy], shift[busy], came[busy], np.inf
                    if not busy:
                        continue
                place = 0
                while 2 * place + 1 < busy:
                    below = 2 * place + 1 + (due[2 * place + 2] < due[2 * place + 1])
                    if due[below] >= end:
                        break
                    due[place], shift[place], came[place], place = (
                        due[below],
                        shift[below],
                        came[below],
                        below,
                    )
            due[place], shift[place], came[place] = end, slope, arrived
        # A later departure lengthens its job's sojourn and the area under the queue alike.
        results[path] = sojourn, length + jobs * (horizon - now), d_sojourn, d_sojourn, float(events)
    return results


@numba.njit
def jackson(rng: np.random.Generator, paths: int, horizon: float, n: int, mean: float = 0.7):
    """Length. Clocks 0 to n - 1 are departures, and the others arrivals. Row i of `shifts` is station i's τ′."""
    results = np.zeros((paths, n + 2))
    for path in range(paths):
        due, jobs, shifts = np.full(2 * n, np.inf), np.zeros(n, np.int64), np.zeros((n, n))
        due[n:] = 5 * rng.standard_exponential(n)
        gradient, now, length, present, events = results[path, 1:], 0.0, 0.0, 0, 0
        while True:
            clock, soonest = 0, due[0]
            for other in range(1, 2 * n):
                if due[other] < soonest:
                    clock, soonest = other, due[other]
            if soonest >= horizon:
                break
            length, now, events = length + present * (soonest - now), soonest, events + 1
            if clock >= n:
                following, due[clock], present = clock - n, now + 5 * rng.standard_exponential(), present + 1
            else:
                u, jobs[clock] = rng.random(), jobs[clock] - 1
                following = (clock + 1) % n if u < 0.5 else (clock + 3) % n if u < 0.8 else -1
            if following < 0:
                present -= 1
                for k in range(n):
                    gradient[k] += shifts[clock, k]
            else:
                jobs[following] += 1
                if jobs[following] == 1:
                    for k in range(n):
                        shifts[following, k] = shifts[clock, k] if clock < n else 0.0
                    work = rng.standard_exponential()
                    due[following] = now + mean * work
                    shifts[following, following] += work
            if clock < n:
                due[clock] = np.inf
                if jobs[clock]:
                    work = rng.standard_exponential()
                    due[clock] = now + mean * work
                    shifts[clock, clock] += work
        results[path, 0], results[path, -1] = length + present * (horizon - now), events
    return results


@numba.njit
def reactions(rng, paths, horizon, initial, constants, reactants, changes, affected):
    """The area under the last species, by the modified next reaction method (Anderson, 2007).

    `reactants` has two species for each reaction, of which -1 is none; `affected` lists those whose propensity it
    changes, up to a -1. A clock has run for `constants[j] * exposure[j]`; `slopes[j]` is the rest of its derivative.
    """
    m = len(constants)
    results = np.zeros((paths, m + 2))
    x, shift = np.ones(len(initial) + 1), np.empty(m)
    for path in range(paths):
        x[:-1] = initial
        left, exposure, slopes = rng.standard_exponential(m), np.zeros(m), np.zeros((m, m))
        ways = np.array([x[a] * (x[b] - (a == b)) for a, b in reactants])
        gradient, now, area, events = results[path, 1:], 0.0, 0.0, 0
        while True:
            fired, span = -1, horizon - now
            for j in range(m):
                if left[j] < span * constants[j] * ways[j]:
                    fired, span = j, left[j] / (constants[j] * ways[j])
            now, area = now + span, area + x[-2] * span
            if fired < 0:
                break
            for j in range(m):
                left[j] -= constants[j] * ways[j] * span
                exposure[j] += ways[j] * span
            slopes[fired, fired] += exposure[fired]
            wait = -1 / (constants[fired] * ways[fired])
            for k in range(m):
                shift[k] = wait * slopes[fired, k]
                gradient[k] -= changes[fired, -1] * shift[k]
            for i in range(len(initial)):
                x[i] += changes[fired, i]
            left[fired], exposure[fired], events = rng.standard_exponential(), 0.0, events + 1
            for place in range(m):
                j = affected[fired, place]
                if j < 0:
                    break
                a, b = reactants[j, 0], reactants[j, 1]
                after = x[a] * (x[b] - (a == b))
                jump, ways[j] = constants[j] * (ways[j] - after), after
                for k in range(m):
                    slopes[j, k] += jump * shift[k]
        results[path, 0], results[path, -1] = area, events
    return results
