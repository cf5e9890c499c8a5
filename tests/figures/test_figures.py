import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Annotation, Text
from support import ROOT
from systems import sir

import jaxepi
from jaxepi.cli import execute


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def mentions(figure, *parts):
    return all(any(part in text for text in texts(figure)) for part in parts)


def test_the_demo_shows_three_regions_in_words_and_symbols():
    result = jaxepi.run(ROOT / "sweeps" / "asymptomatic-regimes.toml")
    assert result.status.size == 1_000_000
    assert mentions(jaxepi.plot(result), "endemic", "unstable spiral", "disease-free", r"$\lambda$", r"$\eta$")


@pytest.mark.parametrize(
    ("sweep", "options", "shown"),
    [
        ("altruism-threshold", {}, ["unstable", "capital"]),
        ("altruism-fan", {}, ["median", "8,192 paths", "(quarters)"]),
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


@pytest.mark.slow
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


def test_the_legend_and_the_summary_use_the_same_words_and_claim_no_cycle():
    """Past the centre at beta = 348 / 13, paths blow up."""
    vary = {"beta": [20, 348 / 13, 30], "theta": [1.0, 1.5]}
    for keep, expected in ((None, {"marginal", "unstable spiral"}), ("regime", {"unstable or marginal"})):
        result = jaxepi.stability("predator_prey", vary=vary, keep=keep)
        legend = texts(jaxepi.plot(result).legends[0])
        assert legend - {""} == expected | {"endemic", "healthy"}
        assert all(words in str(jaxepi.summary(result)) for words in legend)


def test_a_phase_portrait_has_arrows_in_the_direction_of_time():
    result = jaxepi.run(ROOT / "sweeps" / "predator-prey-phase.toml").isel(init_y=0)
    arrows = jaxepi.plot(result, kind="phase").findobj(Annotation)
    assert arrows
    for arrow in arrows:
        (y, i), move = arrow.xy, np.subtract(arrow.xy, arrow.xyann)
        slope = [y * (1 - 1.2 * y - 10 * i), 12 * i * (1.5 * y + 1.3 * i - 1)]
        assert move @ slope > 0.9 * np.linalg.norm(move) * np.linalg.norm(slope)


def test_a_result_is_drawn_on_given_axes_and_can_be_shown(monkeypatch):
    figure, (left, right) = pyplot.subplots(1, 2)
    grid = jaxepi.stability("altruism", vary={"lockdown": [0.1, 0.9], "R0": [2, 3]})
    assert jaxepi.plot(grid, ax=left) is figure and left.collections and "endemic" in texts(left.get_legend())
    paths = jaxepi.run(ROOT / "sweeps" / "predator-prey-phase.toml")
    with pytest.raises(jaxepi.InputError, match="2 panels"):
        jaxepi.plot(paths, ax=[left, right, right])
    jaxepi.plot(paths, ax=right)
    assert [len(axes.lines) for axes in figure.axes[1:]] == [3, 3] and not figure.legends
    shown, own = [], jaxepi.plot(grid)
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    own.show()
    pyplot.close("all")
    assert shown == [own]


def test_a_verb_takes_the_flags_of_plot(folder, capsys):
    request = ["stability", "altruism", "--vary", "lockdown=0.1,0.9", "--vary", "R0=2,3", "--variable", "x"]
    assert execute([*request, "--select", "equilibrium=endemic", "--plot", "x.svg"]) == 0
    assert "share of infectives" in (folder / "x.svg").read_text(encoding="utf-8")
    assert execute(request) == 2 and "--plot" in capsys.readouterr().err


def test_a_centre_is_marginal_in_a_phase_portrait():
    result = jaxepi.simulate("predator_prey", fix={"beta": 348 / 13}, until=6)
    assert mentions(jaxepi.plot(result, kind="phase"), "marginal equilibrium")
