import numpy as np
import pytest
from matplotlib.text import Text
from support import ROOT
from systems import sir

import jaxepi


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def mentions(figure, *parts):
    return all(any(part in text for text in texts(figure)) for part in parts)


def test_the_demo_shows_three_regions_in_words_and_symbols():
    result = jaxepi.run(ROOT / "sweeps" / "asymptomatic-regimes.toml")
    assert result.status.size == 1_000_000
    assert mentions(jaxepi.plot(result), "endemic", "cycling", "disease-free", r"$\lambda$", r"$\eta$")


@pytest.mark.parametrize(
    ("sweep", "options", "shown"),
    [
        ("altruism-threshold", {}, ["unstable", "capital"]),
        ("altruism-fan", {}, ["median", "8,192 paths"]),
        ("altruism-welfare-curves", {}, ["optimum", r"$\alpha$ = 0.25"]),
        ("predator-prey-phase", {"kind": "phase"}, ["$y$ at rest", "stable equilibrium"]),
        ("predator-prey-policy", {}, ["breaks a constraint"]),
        ("asymptomatic-bifurcation-curves", {}, ["BT", "GH", "Hopf, subcritical"]),
        ("asymptomatic-cycle", {}, ["period 125.732"]),
        ("feedback-waves", {}, ["openness"]),
    ],
)
def test_sweeps_draw_their_figures(sweep, options, shown):
    assert mentions(jaxepi.plot(jaxepi.run(ROOT / "sweeps" / f"{sweep}.toml"), **options), *shown)


def test_a_diagram_shows_the_cycle_and_a_schedule_its_epidemic():
    diagram = jaxepi.bifurcations("predator_prey", along={"beta": (27, 29.5)}, fix={"saturation": 1}, envelope=True)
    assert mentions(jaxepi.plot(diagram), "range of the cycle", "H: Hopf")
    schedule = jaxepi.tune("altruism", policy={"lockdown": (0, 1)}, pieces=[0, 4, 20])
    assert mentions(jaxepi.plot(schedule), "best constant policy", "share of infectives")


def test_more_dimensions_become_facets_and_slices():
    vary = {"lockdown": np.linspace(0, 1.2, 9), "R0": [3, 1, 2], "r": [3, 6], "m": [0, 0.1, 0.2], "n": [0, 0.1, 0.2]}
    result = jaxepi.stability("altruism", vary=vary)
    figure = jaxepi.plot(result)
    assert len(figure.axes) == 6 and mentions(figure, "$n$ = 0.1", "outside the domain")
    assert mentions(
        jaxepi.plot(result, "x", select={"r": 6, "m": 0, "n": 0, "equilibrium": "endemic"}),
        "share of infectives",
        "no value",
    )


def test_every_variable_of_a_result_can_be_drawn():
    for request in ({}, {"sample": {"lockdown": (0, 1)}, "samples": 8}):
        result = jaxepi.stability("altruism", **request)
        for name in ("status", "exists", "eigenvalue_real", "mu"):
            assert mentions(jaxepi.plot(result, name), result[name].attrs["long_name"])
    assert mentions(jaxepi.plot(jaxepi.stability("altruism")), "endemic: stable")


def test_scenario_names_stay_text():
    points = {"scenario": [r"$\nonsense$ 5%", "_hidden"], "lockdown": [0.1, 0.5]}
    for verb in (jaxepi.stability, jaxepi.simulate):
        assert mentions(jaxepi.plot(verb("altruism", points=points)), r"\$\nonsense\$ 5%", "_hidden")


def test_a_wrong_choice_is_refused():
    result = jaxepi.stability("altruism")
    for options in ({"variable": "regme"}, {"kind": "fan"}, {"select": {"lockdown": 1}}):
        with pytest.raises(jaxepi.InputError, match="Unknown"):
            jaxepi.plot(result, **options)


def test_without_names_a_regime_map_tells_attractors_apart_by_their_zeros():
    result = jaxepi.stability(sir(0.01), vary={"R0": np.linspace(0.5, 3, 10), "gamma": [0.1, 0.2]})
    assert len(np.unique(result.regime)) == 1
    assert mentions(jaxepi.plot(result), "I = R = 0", "no state at 0")
