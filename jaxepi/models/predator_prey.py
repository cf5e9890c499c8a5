"""Output as prey and infection as predator. With `saturation = 0` this is eq 8 of the 2020 preprint."""

from typing import Any

import jax.numpy as jnp

from jaxepi.modelling.model import Equilibrium, Model, Objective, Parameter, Quantity


def field(z: Any, p: Any) -> dict[str, Any]:
    return {
        "y": p.alpha * z.y * (1 - p.eta * z.y - p.kappa * z.i),
        "i": p.beta * z.i * (p.theta * z.y + p.gamma * z.i / (1 + p.saturation * z.i) - 1),
    }


def interior(p: Any) -> tuple[Any, Any]:
    """Prevalence at the interior equilibria: the roots of a i^2 + b i + c, in the form that cancels nothing.

    The first is the paper's E3 at saturation 0, and the larger root otherwise. The second is the smaller root.
    """
    a = p.kappa * p.theta * p.saturation
    b = p.kappa * p.theta - p.gamma * p.eta + (p.eta - p.theta) * p.saturation
    c = p.eta - p.theta
    root = jnp.sqrt(b**2 - 4 * a * c)
    half = -(b + jnp.where(b < 0, -root, root)) / 2
    near, far = c / half, half / jnp.where(a > 0, a, 1.0)
    return jnp.where((a > 0) & (b < 0), far, near), jnp.where(a > 0, jnp.where(b < 0, near, far), jnp.nan)


def interior_equilibrium(which: int, description: str) -> Equilibrium:
    def state(p: Any) -> dict[str, Any]:
        i = interior(p)[which]
        return {"y": (1 - p.kappa * i) / p.eta, "i": i}

    return Equilibrium(state, lambda p: jnp.minimum(*state(p).values()), description)


def hopf_beta(p: Any) -> Any:
    i = interior(p)[0]
    push = p.gamma / (1 + p.saturation * i) ** 2
    is_focus = (i > 0) & (p.kappa * i < 1) & (p.kappa * p.theta > push * p.eta) & (push > 0)
    return jnp.where(is_focus, p.alpha * (1 - p.kappa * i) / (push * i), jnp.nan)


def payoff(z: Any, p: Any) -> Any:
    return z.y - p.chi * z.i - p.cost * p.kappa**2 / 2


predator_prey = Model(
    name="predator_prey",
    description="Output and infection as prey and predator",
    source="A 2020 preprint; Datta and Saratchand (2021), doi:10.1007/s11071-021-06712-9, appears to succeed it",
    states={
        "y": Parameter(0.8, "[0, inf)", "output", "y"),
        "i": Parameter(0.01, "[0, inf)", "prevalence", "i"),
    },
    parameters={
        "alpha": Parameter(1.0, "(0, inf)", "speed of output", r"\alpha"),
        "beta": Parameter(26.0, "(0, inf)", "speed of infection", r"\beta"),
        "gamma": Parameter(1.3, "[0, inf)", "self-reinforcement of infection", r"\gamma"),
        "eta": Parameter(1.2, "(0, inf)", "crowding of output", r"\eta"),
        "theta": Parameter(1.5, "[0, inf)", "transmission by activity", r"\theta"),
        "kappa": Parameter(10.0, "[0, inf)", "policy response", r"\kappa"),
        "saturation": Parameter(0.0, "[0, inf)", "saturation of infection"),
        "rho": Parameter(0.05, "(0, inf)", "discount rate", r"\rho"),
        "chi": Parameter(5.0, "[0, inf)", "cost of infection", r"\chi"),
        "cost": Parameter(0.001, "[0, inf)", "cost of responding"),
    },
    field=field,
    equilibria={
        "trivial": Equilibrium(lambda p: {"y": 0.0, "i": 0.0}, description="E1: no output and no infection"),
        "healthy": Equilibrium(lambda p: {"y": 1 / p.eta, "i": 0.0}, description="E2: output without infection"),
        "endemic": interior_equilibrium(0, "E3: output and infection together"),
        "collapse": Equilibrium(
            lambda p: {"y": 0.0, "i": 1 / (p.gamma - p.saturation)},
            lambda p: p.gamma - p.saturation,
            "E4: infection without output",
        ),
        "endemic_low": interior_equilibrium(1, "a second interior state, with saturation and theta < eta"),
    },
    thresholds={
        "R0": Quantity(lambda p: p.theta / p.eta, "reproduction number at the healthy state", "R_0"),
        "hopf_beta": Quantity(hopf_beta, "beta at the Hopf point (eq 13)", r"\hat\beta"),
    },
    objectives={
        "discounted": Objective(
            payoff, discount=lambda p: p.rho, description="ours: y - chi i - cost kappa^2 / 2, discounted at rho"
        ),
        "steady": Objective(
            lambda z, p: payoff(z, p) / p.rho, at=("endemic", "healthy"), description="ours: the same, at rest"
        ),
    },
    policies={"kappa": None, "theta": None},
    prevalence="i",
)
