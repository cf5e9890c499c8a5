"""Each cell that is not ok says why, and the summary says what to do."""

import numpy as np
import pytest
from support import words
from systems import SIR_NAMES, sir

import jaxepi
from jaxepi.categories import Reason
from jaxepi.results.reasons import cure


def test_every_reason_has_a_cure():
    assert all(cure(word, {}) for word in Reason.words()[1:])


def test_the_summary_names_the_parameter_and_its_domain_in_a_stored_result(folder):
    jaxepi.stability("altruism", vary={"lockdown": [-0.1, 0.2, 1.5], "R0": [2, -1]}, out="map.zarr")
    d = jaxepi.open("map.zarr")
    assert words(d.reason[1]) == ["none", "R0_outside_domain"]
    assert jaxepi.summary(d).reasons == {"lockdown_outside_domain": 4, "R0_outside_domain": 1}
    assert "lockdown is outside its domain [0, 1]" in str(jaxepi.summary(d))
    assert "keep the variable reason" in str(jaxepi.summary(d.drop_vars("reason")))


@pytest.mark.parametrize(
    ("verb", "model", "request_", "expected"),
    [
        ("simulate", "predator_prey", {"vary": {"alpha": [1, 1e5]}, "max_steps": 2000}, ["none", "stiff"]),
        (
            "simulate",
            "predator_prey",
            {"vary": {"init_i": [0.01, 0.1]}, "until": 1e4, "max_steps": 2000, "fix": {"beta": 348 / 13}},
            ["out_of_steps", "blew_up"],
        ),
        ("simulate", "feedback", {"vary": {"gamma": [2, 3]}}, ["none", "left_domain"]),
        (
            "simulate",
            "feedback",
            {"schedule": {"tau": {0: 0.1, 4: 0.5}}, "vary": {"switch_1": [2.5]}},
            ["schedule_out_of_order"],
        ),
        ("welfare", "predator_prey", {"vary": {"kappa": [5, 10]}, "wrt": ["kappa"]}, ["blew_up", "none"]),
        (
            "welfare",
            "altruism",
            {"objective": "ramsey", "vary": {"lockdown": [1 - 1 / 2.49]}, "wrt": ["lockdown"]},
            ["objective_not_finite"],
        ),
        (
            "tune",
            "feedback",
            {"policy": {"gamma": (5, 8)}, "require_stable": True, "vary": {"b": [0.1, 0.25]}},
            ["none", "constraints_not_met"],
        ),
        (
            "bifurcations",
            "asymptomatic",
            {"along": {"lockdown": (0, 1)}, "vary": {"eta": [3.9]}, "max_events": 1},
            ["too_many_events"],
        ),
        ("cycles", "feedback", {"vary": {"gamma": [2]}}, ["no_cycle_found"]),
    ],
)
def test_each_verb_gives_the_cause(verb, model, request_, expected):
    d = getattr(jaxepi, verb)(model, **request_)
    assert words(d.reason) == expected and list(d.data_vars)[-1] == "reason"
    assert ((d.reason == 0) == (d.status == 1)).all()


def test_a_full_max_equilibria_and_a_wrong_incidence_are_named():
    d = jaxepi.stability(sir(0.01, **SIR_NAMES | {"max_equilibria": 1}), vary={"R0": [0.5, 2]})
    assert words(d.reason) == ["none", "too_many_equilibria"] and "max_equilibria is full" in str(jaxepi.summary(d))
    halved = sir(
        0.01,
        **SIR_NAMES | {"incidence": lambda z, p: {"I": 0.01 * z.I}},
        equilibria={"free": lambda p: {"S": 1e7, "I": 0.0, "R": 0.0}},
    )
    d = jaxepi.stability(halved)
    assert np.isnan(d.reproduction_number) and words(d.reason) == "no_reproduction_number"


def test_a_model_keeps_a_reason_of_its_own():
    model = jaxepi.Model(
        "mine",
        {"x": 1.0},
        {"a": 2.0},
        lambda z, p: {"x": p.a - z.x},
        equilibria={"rest": lambda p: {"x": p.a}},
        observables={"reason": lambda z, p: z.x},
    )
    d = jaxepi.stability(model)
    assert d.reason.item() == 2 and not jaxepi.summary(d).reasons
