"""Small models in which only a draw reads the parameter `p`, whose value is 1."""

from functools import partial

import hyipa as hy


def timed(law, fate=None, is_paced=False):
    """A timer ends each job. A job may be given up first, and its timer then "cancelled" or left "unheard"."""
    model = hy.Automaton("jobs")
    p, x = model.parameter("p", 1.0), model.state("x", 0)
    job = model.timer("job", initial=law(p), rate=p if is_paced else 1)
    busy, idle = model.mode("busy", flow={x: 1}), model.mode("idle", flow={x: -x})
    model.transition(busy, idle, on=job, name="ends")
    if fate:
        model.transition(busy, idle, rate=1, cancel=[job] * (fate == "cancelled"), name="quits")
    model.transition(idle, busy, rate=10, start={job: law(p)}, name="begins")
    model.cost("level", rate=x)
    return model


def driven(process):
    model = hy.Automaton("filter")
    p, x = model.parameter("p", 1.0), model.state("x", 0)
    model.flow(x, model.signal("s", process(p)) - x)
    model.cost("level", rate=x)
    return model


def kicked(rate, size):
    model = hy.Automaton("kicks")
    p, x = model.parameter("p", 1.0), model.state("x", 0)
    model.flow(x, -x)
    model.transition(rate=rate(p), reset={x: x + size(p)}, name="kicks")
    model.cost("level", rate=x)
    return model


MODELS = {
    "mean": partial(timed, lambda p: hy.Exponential(mean=p)),
    "cancelled": partial(timed, lambda p: hy.Weibull(2, p), "cancelled"),
    "unheard": partial(timed, lambda p: p * hy.LogNormal(0, 0.5), "unheard"),
    "paced": partial(timed, lambda p: hy.Gamma(3, 0.3), is_paced=True),
    "sampled": partial(timed, lambda p: p * hy.Triangular(0, 1, 3)),
    "rate": partial(kicked, lambda p: p, lambda p: 1),
    "reset": partial(kicked, lambda p: 1, lambda p: hy.Normal(1, p)),
    "phases": partial(driven, lambda p: hy.OnOff(hy.Uniform(0, p), hy.Uniform(-p, 0), on=1, off=1)),
}


def bare_log(model, estimator, horizon, seed, p):
    """With no duration that the estimator can do without."""
    log = hy.simulate(model, horizon, rng=seed, parameters={"p": p}).to_pandas()
    return log[[name for name in log if "duration" not in name or name in estimator.observes["level"]]]
