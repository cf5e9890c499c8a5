"""An SIR outbreak in a population of N, with its cases added up in C as an agency reports them.

The susceptibles at time 0 follow from N, so each region of a table can bring its own population.
"""

import jaxepi
from jaxepi import Parameter


def field(z, p):
    infections = p.beta * z.S * z.I / p.N
    return {"S": -infections, "I": infections - p.gamma * z.I, "C": infections}


model = jaxepi.Model(
    "reported_cases",
    states={
        "S": Parameter(lambda p: p.N - p.init_I, "[0, inf)", "susceptible"),
        "I": Parameter(100.0, "[0, inf)", "infectious"),
        "C": Parameter(lambda p: p.init_I, "[0, inf)", "cases"),
    },
    parameters={
        "beta": Parameter(0.3, "[0, inf)", "contact rate", r"\beta"),
        "gamma": Parameter(0.2, "(0, inf)", "recovery rate", r"\gamma"),
        "N": Parameter(1e5, "(0, inf)", "population", "N"),
    },
    field=field,
    time_unit="days",
)
