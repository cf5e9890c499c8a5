"""Verdicts with jump variables."""

import numpy as np
import pytest
from matplotlib.text import Text
from support import words

import jaxepi
from jaxepi import Parameter


@pytest.mark.parametrize(("closed", "unit"), [(True, 1.0), (False, 1e7)])
def test_leepers_four_regimes_need_the_rank_condition(closed, unit):
    """Debt explodes unless taxes respond, or unless passive money lets inflation wear it down."""
    model = jaxepi.Model(
        "fiscal",
        {"b": 0.1 * unit, "pi": 0.0},
        {"phi": 0.5, "tax": 0.0, "nominal": 1.0},
        step=lambda z, p: {"b": (1 / 0.99 - p.tax) * z.b - p.nominal * unit * z.pi, "pi": p.phi * z.pi},
        jump="pi",
        equilibria={"rest": lambda p: {"b": 0.0, "pi": 0.0}} if closed else None,
    )
    d = jaxepi.stability(model, vary={"phi": [0.5, 1.5], "tax": [0, 0.1], "nominal": [1, 0]})
    classes = np.array(words(d.stability[..., 0]))
    assert classes[..., 0].tolist() == [["stable", "indeterminate"], ["unstable", "stable"]]
    assert classes[..., 1].tolist() == [["unstable", "indeterminate"], ["unstable", "stable"]]
    assert words(d.regime[0, 0, 1]) == "none" and d.n_unstable[0, 0, 1, 0] == 1
    assert list(jaxepi.summary(d).indeterminate.values()) == [2] and "indeterminate" in str(jaxepi.summary(d))
    legend = {text.get_text().rpartition(", ")[2] for text in jaxepi.plot(d).findobj(Text)}
    assert {"determinate", "indeterminate"} <= legend
    path = jaxepi.simulate(model, fix={"nominal": 0}, keep=["reason"])
    assert words(path.status) == "no_solution" and words(path.reason) == "nothing_attracts"


def test_a_root_that_passes_through_infinity_is_no_bifurcation():
    """Benhabib and Farmer's economy loses its determinacy at e = 1.25 / 0.7 - 1, with one smooth steady state."""

    def field(z, p):
        alpha, beta = 0.3 * (1 + p.e), 0.7 * (1 + p.e)
        y = z.k**alpha * (0.7 * z.k**alpha / z.c) ** (beta / (1.25 - beta))
        return {"k": y - 0.1 * z.k - z.c, "c": z.c * (0.3 * y / z.k - 0.165)}

    states = {"k": Parameter(2.0, "(0, inf)"), "c": Parameter(0.8, "(0, inf)")}
    model = jaxepi.Model("externality", states, {"e": 0.0}, field, jump="c")
    d = jaxepi.bifurcations(model, along={"e": (0, 0.85)}, diagram=False)
    assert d.n_events == 0 and words(d.status) == "ok" and words(d.reason) == "root_through_infinity"
    sides = jaxepi.stability(model, vary={"e": [0.7, 0.83]})
    assert words(sides.stability[:, 0]) == ["stable", "indeterminate"]
