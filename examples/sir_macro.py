"""Eichenbaum, Rebelo and Trabandt's SIR-macro model (The macroeconomics of epidemics, 2021), in its final calibration.

Time is in weeks. People catch the disease by shopping, by working and by chance, and the susceptible cut back on the
first two. A containment tax on consumption is rebated to the living. The lifetime utilities of the susceptible, the
infected and the recovered jump. Every population without infection is at rest, so the path's end is part of the answer.
"""

import math

import jax.numpy as jnp

import jaxepi
from jaxepi import Objective, Parameter, Quantity

WAGE, HOURS, PATIENCE = 58000 / 52 / 28, 28.0, 0.96 ** (1 / 52)
LIFETIME_UTILITY = (math.log(WAGE * HOURS) - 0.5) / (1 - PATIENCE)


def week(z, p, c):
    """What follows from the consumption `c` of each kind of person: susceptible, infected and recovered."""
    people, wages = jnp.stack([z.S, z.I, z.R]), p.A * jnp.stack([1.0, p.phi, 1.0])
    rebate = p.tax * jnp.sum(people * c) / jnp.sum(people)
    n = ((1 + p.tax) * c - rebate) / wages
    u = jnp.log(c) - p.theta * n**2 / 2
    risk = z.I * (p.pi1 * c[0] * c[1] + p.pi2 * n[0] * n[1] + p.pi3)

    # The Bellman equations, solved for next week's values.
    Ur = (z.Ur - u[2]) / p.beta
    Ui = ((z.Ui - u[1]) / p.beta - p.recovery * Ur) / (1 - p.recovery - p.death)
    Us = ((z.Us - u[0]) / p.beta - risk * Ui) / (1 - risk)

    fear = p.beta * (Us - Ui) * z.I * jnp.array([1.0, 0.0, 0.0])
    gain_from_work = wages * (1 / c - fear * p.pi1 * c[1]) / (1 + p.tax) - p.theta * n - fear * p.pi2 * n[1]
    following = {
        "S": z.S * (1 - risk),
        "I": z.I * (1 - p.recovery - p.death) + risk * z.S,
        "R": z.R + p.recovery * z.I,
        "Us": Us,
        "Ui": Ui,
        "Ur": Ur,
    }
    return {"next": following, "gain": gain_from_work, "C": jnp.sum(people * c), "utility": jnp.sum(people * u)}


def chosen(z, p):
    """The week in which nobody gains by working more or less."""
    guess = p.A / jnp.sqrt(p.theta * (1 + p.tax)) * jnp.stack([1.0, p.phi, 1.0])
    return week(z, p, jaxepi.solve(lambda c: week(z, p, c)["gain"], guess))


model = jaxepi.Model(
    name="sir_macro",
    states={
        "S": Parameter(0.999, "[0, 1]", "susceptible", "S"),
        "I": Parameter(0.001, "[0, 1]", "infected", "I"),
        "R": Parameter(0.0, "[0, 1]", "recovered", "R"),
        "Us": Parameter(LIFETIME_UTILITY, "(0, inf)", "lifetime utility of the susceptible", "U^s"),
        "Ui": Parameter(0.995 * LIFETIME_UTILITY, "(0, inf)", "lifetime utility of the infected", "U^i"),
        "Ur": Parameter(LIFETIME_UTILITY, "(0, inf)", "lifetime utility of the recovered", "U^r"),
    },
    parameters={
        "tax": Parameter(0.0, "[0, inf)", "containment tax", r"\mu"),
        "pi1": Parameter(7.840842437428166e-08, "[0, inf)", "contagion in shops", r"\pi_1"),
        "pi2": Parameter(1.2442165219026064e-4, "[0, inf)", "contagion at work", r"\pi_2"),
        "pi3": Parameter(0.3901863013765191, "[0, inf)", "other contagion", r"\pi_3"),
        "recovery": Parameter(0.995 * 7 / 18, "(0, 1)", "weekly chance of recovery", r"\pi_r"),
        "death": Parameter(0.005 * 7 / 18, "[0, 1)", "weekly chance of death", r"\pi_d"),
        "phi": Parameter(0.8, "(0, 1]", "productivity of the infected", r"\phi"),
        "A": Parameter(WAGE, "(0, inf)", "hourly wage", "A"),
        "theta": Parameter(1 / HOURS**2, "(0, inf)", "disutility of work", r"\theta"),
        "beta": Parameter(PATIENCE, "(0, 1)", "discount factor", r"\beta"),
    },
    step=lambda z, p: chosen(z, p)["next"],
    jump=["Us", "Ui", "Ur"],
    infected="I",
    max_equilibria=2,
    observables={
        "C": Quantity(lambda z, p: chosen(z, p)["C"], "consumption", "C"),
        "D": Quantity(lambda z, p: 1 - z.S - z.I - z.R, "dead", "D"),
    },
    objectives={"utility": Objective(lambda z, p: chosen(z, p)["utility"], discount=lambda p: p.beta)},
    policies={"tax": 0.0},
    prevalence="I",
    time_unit="weeks",
)
