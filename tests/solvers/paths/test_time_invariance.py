"""However its dates are written, as a flow or a map, with or without a jump variable, a model has the same answers."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from support import close, slow_unless, words

import jaxepi
from jaxepi import Objective, Parameter

START, END, LOW, HIGH, FIRST, PATIENCE = 3, 5, 1.2, 2.0, 0.1, 0.8
TIMES = np.arange(41.0)
CORNERS = list(itertools.product(["flow", "map"], ["forward", "idle jump"]))
CASES = [(*corner, written) for corner in CORNERS for written in ("schedule", "z.t", "clock")]


def growth_model(kind, jumps, written):
    """Logistic growth, or Beverton and Holt's, whose level is low from START to END."""

    def level(z, p):
        return p.level if written == "schedule" else jnp.where((z.t >= p.start) & (z.t < END), p.low, p.level)

    def equations(z, p):
        x = z.x * (level(z, p) - z.x) if kind == "flow" else level(z, p) * z.x / (1 + z.x)
        idle = {"q": (0.5 if kind == "flow" else 2) * z.q} if "q" in more else {}
        clock = {"t": 1.0 if kind == "flow" else z.t + 1} if "t" in more else {}
        return {"x": x, **idle, **clock}

    more = {"q": 0.0} if jumps == "idle jump" else {}
    more |= {"t": 0.0} if written == "clock" else {}
    factor = (lambda p: -jnp.log(p.patience)) if kind == "flow" else lambda p: p.patience
    return jaxepi.Model(
        "growth",
        {"x": Parameter(FIRST, "(0, inf)"), **more},
        {"level": HIGH, "low": LOW, "start": START, "patience": PATIENCE},
        **{"field" if kind == "flow" else "step": equations},
        jump=[name for name in more if name == "q"],
        equilibria={"full": lambda p: {"x": p.level - (kind == "map"), **more}},
        observables={"harvest": lambda z, p: level(z, p) * z.x},
        objectives={
            "stock": Objective(lambda z, p: z.x, discount=factor),
            "one": Objective(lambda z, p: 1.0, discount=factor),
        },
    )


def exact_path(kind, t, start=START, low=LOW):
    x = FIRST
    for begin, end, level in ((0, start, HIGH), (start, END, low), (END, np.inf, HIGH)):
        elapsed = np.clip(t - begin, 0, end - begin)
        fading, capacity = (np.exp(-level * elapsed), level) if kind == "flow" else (level**-elapsed, level - 1)
        x = capacity / (1 + (capacity / x - 1) * fading)
    return x


def exact_welfare(kind, start=START, low=LOW):
    def payoff(t):
        return PATIENCE**t * exact_path(kind, t, start, low)

    if kind == "map":
        return payoff(np.arange(300.0)).sum()
    return sum(quad(payoff, *span, epsabs=0, epsrel=1e-13)[0] for span in itertools.pairwise([0, start, END, 200]))


@pytest.mark.parametrize(
    ("kind", "jumps", "written"), slow_unless(lambda kind, jumps, written: (kind, written) != ("flow", "clock"), CASES)
)
def test_a_schedule_the_time_and_a_clock_agree(kind, jumps, written):
    model, is_scheduled = growth_model(kind, jumps, written), written == "schedule"
    options = {"schedule": {"level": {0: HIGH, START: LOW, END: HIGH}}} if is_scheduled else {}
    d = jaxepi.simulate(model, times=TIMES, **options)
    assert (words(d.status), words(d.outcome)) == ("ok", "full")
    close(d.x, exact_path(kind, TIMES), 1e-7)
    close(d.harvest, np.where((TIMES >= START) & (TIMES < END), LOW, HIGH) * d.x)
    close([d.x_min, d.x_max], [FIRST, exact_path(kind, TIMES[-1])], 1e-7)
    if written == "clock":
        close(d.t, TIMES)

    date, level = ("switch_1", "level_1") if is_scheduled else ("start", "low")
    w, h = jaxepi.welfare(model, wrt=[date, level], **options), 1e-4
    close(w.welfare, exact_welfare(kind))
    close(
        w[f"dwelfare_d{level}"], (exact_welfare(kind, low=LOW + h) - exact_welfare(kind, low=LOW - h)) / (2 * h), 1e-6
    )
    if kind == "flow":
        close(w[f"dwelfare_d{date}"], (exact_welfare(kind, START + h) - exact_welfare(kind, START - h)) / (2 * h), 1e-6)
    if is_scheduled:
        equal = jaxepi.welfare(model, wrt=[date, level], fix={level: HIGH}, **options)
        close([equal.welfare, equal[f"dwelfare_d{date}"]], [exact_welfare(kind, low=HIGH), 0], atol=1e-9)


@pytest.mark.parametrize(("kind", "jumps"), CORNERS)
def test_a_payoff_of_one_gives_the_integral_of_a_scheduled_discount(kind, jumps):
    def exact(early, late=0.9):
        lifetime = (lambda factor: -1 / np.log(factor)) if kind == "flow" else lambda factor: 1 / (1 - factor)
        return (1 - early**4) * lifetime(early) + early**4 * lifetime(late)

    model, schedule = growth_model(kind, jumps, "schedule"), {"patience": {0: 0.3, 4: 0.9}}
    d = jaxepi.welfare(model, objective="one", schedule=schedule, wrt=["patience"])
    close(d.welfare, exact(0.3))
    close(d.dwelfare_dpatience_0, (exact(0.30001) - exact(0.29999)) / 2e-5, 1e-6)
    undiscounted, growing = (
        jaxepi.welfare(model, objective="one", schedule=schedule, wrt=["patience"], fix=fix)
        for fix in ({"patience_0": 1}, {"patience_1": 1.05})
    )
    close(undiscounted.welfare, 4 + (10 if kind == "map" else -1 / np.log(0.9)))
    assert words(growing.status) != "ok"
    close(d.dwelfare_dpatience_1, (exact(0.3, 0.90001) - exact(0.3, 0.89999)) / 2e-5, 1e-6)


@pytest.mark.parametrize("jump", [(), ("q",)])
def test_p_next_is_the_next_period_in_steps_observables_and_payoffs(jump):
    idle = dict.fromkeys(jump, 0.0)
    model = jaxepi.Model(
        "news",
        {"x": 0.0, **idle},
        {"a": 1.0},
        step=lambda z, p: {"x": p.next.a, **{name: 2 * z[name] for name in jump}},
        jump=jump,
        equilibria={"rest": lambda p: {"x": p.a, **idle}},
        observables={"soon": lambda z, p: p.next.a, "later": lambda z, p: p.next.next.a, "gap": lambda z, p: z.x - p.a},
        objectives={"soon": Objective(lambda z, p: p.next.a, discount=lambda p: 0.5)},
    )
    schedule, a = {"a": {0: 0.0, 3: 5.0, 4: 2.0}}, np.array([0, 0, 0, 5, 2, 2, 2, 2.0])
    d = jaxepi.simulate(model, until=5, schedule=schedule)
    close([d.x, d.soon, d.later], [a[:6], a[1:7], a[2:]], atol=1e-12)
    close([d.gap_min, d.gap_max], 0, atol=1e-12)
    w = jaxepi.welfare(model, schedule=schedule, wrt=["a"])
    close([w.welfare, w.dwelfare_da_0, w.dwelfare_da_1, w.dwelfare_da_2], [1.75, 1.5, 0.25, 0.25])


@pytest.mark.parametrize("written", ["z.t", "clock"])
def test_what_needs_equilibria_refuses_time_and_points_to_cycles(written):
    model = growth_model("flow", "forward", written)
    for verb, options in (
        (jaxepi.stability, {}),
        (jaxepi.bifurcations, {"along": {"level": (1, 2)}}),
        (jaxepi.tune, {"policy": {"level": (1, 2)}, "require_stable": True}),
    ):
        with pytest.raises(jaxepi.InputError, match=r"depends on time.*use cycles"):
            verb(model, **options)
    with pytest.raises(jaxepi.InputError, match="period="):
        jaxepi.cycles(model)


@pytest.mark.parametrize(("equations", "period"), [("field", 0), ("field", "1"), ("field", np.inf), ("step", 1.5)])
def test_a_bad_period_is_refused(equations, period):
    with pytest.raises(jaxepi.InputError, match="period"):
        jaxepi.Model("bad", {"x": 1.0}, {}, **{equations: lambda z, p: {"x": z.t}}, period=period)
