"""A plain solver for delay equations, on `scipy.integrate.solve_ivp`. It shares no code with hyipa."""

import bisect

import numpy as np
from scipy.integrate import solve_ivp


def solve(flow, initial, horizon, lags, events=(), stride=None, method="DOP853"):
    """Returns the state as a function of time, which is None before 0.

    `flow(t, x, past)` gets that function. An event is (g, direction, reset), with `g` and `reset` called as the flow
    is. No stretch is longer than `stride`, and one ends wherever a few of the `lags` carry the start or an event.
    """
    starts, pieces = [], []

    def past(time):
        return (
            None if time < 0 else pieces[max(bisect.bisect(starts, time) - 1, 0)](time) if pieces else initial
        )

    def echoes(time):
        found = {time}
        for _ in range(4):
            found |= {each + lag for each in found for lag in lags}
        return found

    def watcher(g, direction, since):
        def watch(t, x):
            return g(t, x, past) if t > since else direction

        watch.terminal, watch.direction = True, direction
        return watch

    now, state, stops, fired = 0.0, np.array(initial, float), echoes(0.0), None
    while now < horizon:
        end = min(horizon, now + (stride or min(lags)), *(stop for stop in stops if stop > now + 1e-11))

        def inside(t, x, low=now + 1e-14 * (1 + now), high=end - 1e-14 * (1 + end)):
            """Both ends of a stretch are read from within, since the past may jump there."""
            return flow(min(max(t, low), high), x, past)

        watchers = [watcher(g, way, now + 1e-9 if i == fired else -1) for i, (g, way, _) in enumerate(events)]
        run = solve_ivp(inside, (now, end), state, method, None, True, watchers, rtol=1e-13, atol=1e-14)
        starts.append(now)
        pieces.append(run.sol)
        now, state = run.t[-1], run.y[:, -1]
        fired = next((i for i, times in enumerate(run.t_events) if len(times)), None)
        if fired is not None:
            state = np.array(events[fired][2](now, state, past), float)
            stops |= echoes(now)
    return past


def value_and_gradient(cost, parameters, step=1e-3):
    """By differences of the fourth order, each a share `step` of its parameter."""

    def slope(name):
        h = step * (abs(parameters[name]) or 1)
        far_down, down, up, far_up = (
            cost(**parameters | {name: parameters[name] + k * h}) for k in (-2, -1, 1, 2)
        )
        return (8 * (up - down) - (far_up - far_down)) / (12 * h)

    return cost(**parameters), {name: slope(name) for name in parameters}
