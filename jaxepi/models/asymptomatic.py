"""Ramsey growth with asymptomatic workers.

The states are c, h and i. The paper's (mu, k, l) are singular at i = 0, and k and l jump when the lockdown changes.
"""

from typing import Any

import jax.numpy as jnp

from jaxepi.modelling.model import Equilibrium, Model, Objective, Parameter, Quantity
from jaxepi.numerics.elementary import consumption_equivalent, isoelastic, power, power_from_zero
from jaxepi.numerics.roots import scalar_root


def labour(i: Any, p: Any) -> Any:
    return (1 - p.lockdown) * (1 - (1 - p.a) * i)


def capital(z: Any, p: Any) -> Any:
    return z.h / labour(z.i, p)


def production(k: Any, p: Any) -> Any:
    return p.tfp * power(k, p.alpha)


def reproduction(k: Any, p: Any) -> Any:
    return p.a * p.beta0 * power(p.tfp, p.pi) * power(k, p.alpha * p.pi) * (1 - p.lockdown) / p.gamma


def empathy(p: Any) -> Any:
    """The elasticity of the marginal utility of consumption in prevalence."""
    return p.eta * (p.epsilon - 1)


def field(z: Any, p: Any) -> dict[str, Any]:
    k = capital(z, p)
    y = production(k, p)
    g = p.gamma * (reproduction(k, p) * (1 - z.i) / (1 - (1 - p.a) * z.i) - 1)
    return {
        "c": z.c * (p.alpha * y / k - p.delta - p.theta + empathy(p) * g) / p.epsilon,
        "h": labour(z.i, p) * y - p.delta * z.h - z.c,
        "i": z.i * g,
    }


def at_rest(k: Any, i: Any, p: Any) -> dict[str, Any]:
    return {"c": labour(i, p) * (production(k, p) - p.delta * k), "h": labour(i, p) * k, "i": i}


def endemic_capital(p: Any) -> Any:
    return power(p.alpha * p.tfp / (p.delta + p.theta), 1 / (1 - p.alpha))


def endemic_reproduction(p: Any) -> Any:
    return reproduction(endemic_capital(p), p)


def endemic(p: Any) -> dict[str, Any]:
    excess = endemic_reproduction(p) - 1
    return at_rest(endemic_capital(p), excess / (excess + p.a), p)


def disease_free_capital(p: Any, upper: bool) -> tuple[Any, Any]:
    """A root in k of dc/dt = 0 at i = 0, NaN where it breaks transversality, and its distance from the fold.

    In s = ln k the equation is A exp(-u s) + B exp(v s) = C. Where B v > 0 the left side is convex, with no root or
    two. Elsewhere it falls, and there is at most one.
    """
    u, v = 1 - p.alpha, p.alpha * p.pi
    A, B = p.alpha * p.tfp, empathy(p) * p.gamma * reproduction(1.0, p)
    C = p.delta + p.theta + empathy(p) * p.gamma
    convex = B * v > 0
    safe_v, safe_B, safe_C = (jnp.where(convex, x, 1.0) for x in (v, B, C))
    least = A * (1 + u / safe_v) * power(safe_v * safe_B / (u * A), u / (u + safe_v))
    if upper:
        gap, start = jnp.where(convex, C - least, -1.0), jnp.log(safe_C / safe_B) / safe_v
    else:
        gap = jnp.where(convex, C - least, jnp.where(B * v < 0, 1.0, C - B))
        start = jnp.log(A / jnp.where(convex, C, p.delta + p.theta)) / u
    s = scalar_root(lambda s: A * jnp.exp(-u * s) + B * jnp.exp(v * s) - C, jnp.where(gap > 0, start, jnp.nan))
    transversal = A * jnp.exp(-u * s) > p.delta
    return jnp.where(transversal, jnp.exp(s), jnp.nan), gap


def disease_free(upper: bool, description: str) -> Equilibrium:
    return Equilibrium(
        lambda p: at_rest(disease_free_capital(p, upper)[0], 0.0, p),
        lambda p: disease_free_capital(p, upper)[1],
        description,
    )


def utility(z: Any, p: Any) -> Any:
    healthy = (z.i == 0) & (p.eta > 0)
    u = isoelastic(jnp.log(z.c) - p.eta * jnp.log(jnp.where(z.i > 0, z.i, 1.0)), 1 - p.epsilon)
    return jnp.where(healthy, jnp.where(p.epsilon > 1, 0.0, jnp.inf), u)


def equivalent(welfare: Any, baseline: Any, p: Any) -> Any:
    return consumption_equivalent(welfare, baseline, 1 - p.epsilon, p.theta)


asymptomatic = Model(
    name="asymptomatic",
    description="Ramsey growth with asymptomatic workers",
    source="Desmarchelier, Jaoul-Grammare, Morel and Pham (2022), EconomiX working paper 2022-14, hal-04159807",
    states={
        "c": Parameter(0.9, "(0, inf)", "consumption", "c"),
        "h": Parameter(2.9, "(0, inf)", "wealth", "h"),
        "i": Parameter(0.1, "[0, 1)", "prevalence", "i"),
    },
    parameters={
        "lockdown": Parameter(0.1, "[0, 1)", "lockdown", r"\lambda"),
        "eta": Parameter(3.8, "[0, inf)", "empathy", r"\eta"),
        "epsilon": Parameter(2.0, "(0, inf)", "curvature of utility", r"\varepsilon"),
        "a": Parameter(0.2, "(0, 1]", "asymptomatic share", "a"),
        "beta0": Parameter(0.8, "(0, inf)", "contamination rate", r"\beta_0"),
        "gamma": Parameter(0.17, "(0, inf)", "recovery rate", r"\gamma"),
        "pi": Parameter(0.5, "[0, inf)", "output elasticity of contamination", r"\pi"),
        "tfp": Parameter(1.0, "(0, inf)", "productivity", "A"),
        "alpha": Parameter(0.3, "(0, 1)", "capital share", r"\alpha"),
        "theta": Parameter(0.025, "(0, inf)", "discount rate", r"\theta"),
        "delta": Parameter(0.1, "[0, inf)", "depreciation", r"\delta"),
    },
    field=field,
    jump="c",
    equilibria={
        "endemic": Equilibrium(endemic, lambda p: endemic_reproduction(p) - 1, "eq 22, 25 and 27"),
        "disease_free": disease_free(False, "the lower, or only, root in k of dc/dt = 0 at i = 0"),
        "disease_free_high": disease_free(True, "the upper root"),
    },
    observables={
        "k": Quantity(capital, "capital per worker", "k"),
        "l": Quantity(lambda z, p: labour(z.i, p), "labour", "l"),
        "mu": Quantity(
            lambda z, p: power(z.c, -p.epsilon) * power_from_zero(z.i, empathy(p)), "marginal utility", r"\mu"
        ),
        "R0": Quantity(lambda z, p: reproduction(capital(z, p), p), "reproduction number", "R_0"),
    },
    thresholds={
        "eradication_lockdown": Quantity(
            lambda p: 1 - (1 - p.lockdown) / endemic_reproduction(p),
            "lockdown at which the endemic state vanishes",
            r"\hat\lambda",
        ),
        "critical_share": Quantity(
            lambda p: p.a / endemic_reproduction(p), "asymptomatic share above which the disease persists", r"\hat a"
        ),
    },
    objectives={
        "discounted": Objective(
            utility, discount=lambda p: p.theta, equivalent=equivalent, description="discounted utility (eq 7)"
        ),
        "steady": Objective(
            lambda z, p: utility(z, p) / p.theta,
            at=("endemic", "disease_free"),
            equivalent=equivalent,
            description="utility at rest, over theta (section 3.2)",
        ),
    },
    policies={"lockdown": 0.0},
    prevalence="i",
    cycling={"eta": 3.9},
)
