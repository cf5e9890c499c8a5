"""The planner's problem of Alvarez, Argente and Lippi (A simple planning problem for COVID-19 lockdown, 2020).

Time is in days, and costs are in years of output. A lockdown idles a share of those who have not recovered, and cuts
their contacts. The fatality rate rises with the number of infected, as hospitals fill. A vaccine arrives at random,
after a year and a half on average, which acts as a second discount rate.
"""

import jaxepi
from jaxepi import Objective, Parameter, Quantity

YEAR = 365


def field(z, p):
    new = p.beta * z.S * z.I * (1 - p.theta * p.lockdown) ** 2
    return {"S": -new, "I": new - p.gamma * z.I, "D": deaths(z, p)}


def deaths(z, p):
    return p.gamma * (p.phi + p.kappa * z.I) * z.I


def idle(z, p):
    """Antibody tests let the recovered work."""
    return p.lockdown * (p.tests * (z.S + z.I) + 1 - p.tests)


def discount(p):
    return (p.interest + p.vaccine_rate) / YEAR


model = jaxepi.Model(
    name="sir_planner",
    states={
        "S": Parameter(0.97, "[0, 1]", "susceptible", "S"),
        "I": Parameter(0.01, "[0, 1]", "infected", "I"),
        "D": Parameter(0.0, "[0, 1]", "deaths", "D"),
    },
    parameters={
        "lockdown": Parameter(0.0, "[0, 1]", "lockdown", "L"),
        "beta": Parameter(0.2, "(0, inf)", "transmission rate", r"\beta"),
        "gamma": Parameter(1 / 18, "(0, inf)", "rate of recovery or death", r"\gamma"),
        "theta": Parameter(0.5, "[0, 1]", "effectiveness of the lockdown", r"\theta"),
        "phi": Parameter(0.01, "[0, 1]", "fatality rate with empty hospitals", r"\varphi"),
        "kappa": Parameter(0.05, "[0, inf)", "congestion of hospitals", r"\kappa"),
        "vsl": Parameter(20.0, "[0, inf)", "value of a life, in years of output"),
        "tests": Parameter(1.0, "[0, 1]", "share of the recovered who are known", r"\tau"),
        "interest": Parameter(0.05, "[0, inf)", "yearly interest rate", "r"),
        "vaccine_rate": Parameter(1 / 1.5, "[0, inf)", "yearly chance of a vaccine", r"\nu"),
    },
    field=field,
    infected="I",
    observables={"output": Quantity(lambda z, p: 1 - idle(z, p), "output", "Y")},
    objectives={
        "cost": Objective(lambda z, p: -idle(z, p) / YEAR - p.vsl * deaths(z, p), discount=discount),
        "output": Objective(lambda z, p: -idle(z, p) / YEAR, discount=discount),
    },
    policies={"lockdown": 0.0},
    prevalence="I",
    time_unit="days",
)
