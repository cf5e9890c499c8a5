"""The `asymptomatic` model in its paper's coordinates (eq 18 to 21), as its authors gave it to MatCont.

A Lyapunov coefficient depends on the coordinates. In these it is the paper's -8.429e-3:

    jaxepi bifurcations examples/asymptomatic_paper.py:model --along eta=3:4.5
"""

import jaxepi
from jaxepi import Parameter


def field(z, p):
    y = p.tfp * z.k**p.alpha
    i = (1 - p.lockdown - z.l) / ((1 - p.lockdown) * (1 - p.a))
    c = z.mu ** (-1 / p.epsilon) * i ** (p.eta * (p.epsilon - 1) / p.epsilon)
    contagion = p.beta0 * y**p.pi * p.a * (1 - p.lockdown) / (1 - p.a) * (z.l - p.a * (1 - p.lockdown)) / z.l
    dl = (1 - p.lockdown - z.l) * (p.gamma - contagion)
    return {
        "mu": z.mu * (p.theta + p.delta - p.alpha * y / z.k),
        "k": y - p.delta * z.k - c / z.l - dl / z.l * z.k,
        "l": dl,
    }


model = jaxepi.Model(
    name="asymptomatic_paper",
    states={
        "mu": Parameter(1.5e-4, "(0, inf)", "marginal utility", r"\mu"),
        "k": Parameter(3.5, "(0, inf)", "capital per worker", "k"),
        "l": Parameter(0.83, "(0, 1)", "labour", "l"),
    },
    parameters={
        name: parameter
        for name, parameter in jaxepi.get_model("asymptomatic").parameters.items()
        if not name.startswith("init_")
    },
    field=field,
    jump="mu",
    max_equilibria=2,
)
