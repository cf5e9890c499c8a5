"""An SIR epidemic in three age groups, each with a lockdown of its own.

It has the form of Acemoglu, Chernozhukov, Werning and Whinston's multi-group model; its results are not checked against
their paper's. Time is in weeks, and losses are in years of output. A vaccine ends everything at a known date.
"""

import numpy as np

import jaxepi
from jaxepi import Objective, Parameter, Quantity

SHARES = np.array([0.53, 0.26, 0.21])
PAY = np.array([1.0, 1.0, 0.26])
WAGES = PAY / 52 / (SHARES @ PAY)
INTEREST = 0.07 / 365
WORKING_WEEKS = 52 * np.array([32.5, 10.0, 2.5])
EARNINGS = WAGES / INTEREST * (1 - (1 + INTEREST) ** -WORKING_WEEKS)
"""The present value of what each would yet have earned."""
LOST_AT_HOME = 0.6
"""The share of a wage that is lost by staying at home."""


def lockdown(p):
    """`common` holds for the young and the middle-aged, on top of their own. Tune one or the other."""
    return p.lockdown + p.common * np.array([1.0, 1.0, 0.0])


def deaths(z, p):
    """Hospitals fill with those most at risk."""
    return p.gamma * p.fatality * z.I * (1 + p.fatality @ z.I / (p.fatality @ SHARES))


def field(z, p):
    free = 1 - p.theta * lockdown(p)
    new = p.beta * p.eta * z.S * free * (z.I @ free)
    return {"S": -new, "I": new - p.gamma * z.I, "D": deaths(z, p).sum()}


def loss(z, p):
    idle = lockdown(p) * z.S + (1 - p.eta * (1 - lockdown(p))) * z.I
    return LOST_AT_HOME * WAGES @ idle + (EARNINGS + p.chi) @ deaths(z, p)


def by_age(values, domain, description, symbol):
    return Parameter(np.broadcast_to(values, 3), domain, description, symbol, dims="age")


model = jaxepi.Model(
    name="targeted_lockdown",
    coords={"age": ["young", "middle", "old"]},
    states={
        "S": by_age(0.99 * SHARES, "[0, 1]", "susceptible", "S"),
        "I": by_age(0.005 * SHARES, "[0, 1]", "infected", "I"),
        "D": Parameter(0.0, "[0, 1]", "deaths", "D"),
    },
    parameters={
        "lockdown": by_age(0.0, "[0, 1]", "lockdown", "L"),
        "common": Parameter(0.0, "[0, 1]", "lockdown of working ages", "L"),
        "fatality": by_age([0.001, 0.01, 0.06], "[0, 1]", "fatality rate", "f"),
        "beta": Parameter(0.7504, "(0, inf)", "transmission rate", r"\beta"),
        "gamma": Parameter(7 / 18, "(0, inf)", "rate of recovery or death", r"\gamma"),
        "eta": Parameter(0.9, "[0, 1]", "share of the infected who are not isolated", r"\eta"),
        "theta": Parameter(0.75, "[0, 1]", "obedience to the lockdown", r"\theta"),
        "chi": Parameter(35.0, "[0, inf)", "value of a life beyond its earnings", r"\chi"),
        "vaccine": Parameter(78.0, "(0, inf)", "week of the vaccine", "T"),
    },
    field=field,
    infected="I",
    observables={"prevalence": Quantity(lambda z, p: z.I.sum(), "infected, all ages")},
    objectives={"loss": Objective(lambda z, p: -loss(z, p), discount=INTEREST, horizon=lambda p: p.vaccine)},
    policies={"lockdown": 0.0, "common": 0.0},
    time_unit="weeks",
)
