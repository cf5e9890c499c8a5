import numpy as np
import pytest
from support import ROOT, THRESHOLD, close, draw, words
from systems import BRUSSELATOR, LOGISTIC_MAP

import jaxepi


def events(model, along, **request):
    d = jaxepi.bifurcations(model, along=along, diagram=False, **request)
    assert words(d.status) == "ok"
    table = jaxepi.table(d)
    return table[table.kind != "none"]


def test_asymptomatic_matches_the_reference_values():
    hopf = events("asymptomatic", {"eta": (1, 5)})
    assert hopf[["kind", "equilibrium", "criticality"]].values.tolist() == [["hopf", "endemic", "supercritical"]]
    close(hopf[["eta", "frequency", "lyapunov"]].values[0], [3.8829904279, 0.0491251652601, -1.23018372439e-2])
    line = events("asymptomatic", {"lockdown": (0, 1)}, fix={"eta": 3.9})
    assert line.kind.tolist() == ["hopf", "fold", "transcritical"]
    close(line.lockdown.values[::2], [0.099419752415, 0.119245032681])
    close(events("asymptomatic", {"lockdown": (0.11, 0.119)}, fix={"eta": 3.8829904279}).lockdown, [0.11808764859])


def test_the_curves_of_asymptomatic_carry_its_two_special_points():
    table = events("asymptomatic", {"lockdown": (0.05, 0.15), "eta": (2, 6)})
    special = table[table.curve.isna()].set_index("kind")
    assert sorted(special.index) == ["bautin", "bogdanov_takens"]
    close(
        special.loc[["bogdanov_takens", "bautin"], ["lockdown", "eta"]],
        [[0.119245032681, 3.43137254902], [0.110148871354, 3.61987376273]],
    )
    assert table.groupby("kind").curve.nunique()[["hopf", "fold", "transcritical"]].tolist() == [1, 1, 1]
    hopf = table[table.kind == "hopf"]
    assert ((hopf.criticality == "subcritical") == (hopf.lockdown > 0.110148871354)).all()


def test_predator_prey_has_a_centre_at_eq_13_in_every_calibration():
    points = draw(200, kappa=(3, 12), theta=(1.4, 2), alpha=(0.5, 2))
    d = jaxepi.bifurcations("predator_prey", along={"beta": (0, 120)}, points=points)
    close(d.beta[:, 0], d.alpha * 1.2 * (d.kappa - 1.3) / (1.3 * (d.theta - 1.2)))
    assert set(words(d.criticality[:, 0])) == {"degenerate"} and (d.n_events == 1).all()
    saturated = events("predator_prey", {"beta": (2, 40)}, fix={"saturation": 1})
    close(saturated[["beta", "frequency", "lyapunov"]].values[0], [28.0655861579, 2.33829855527, -4.47256256834])


def test_a_neutral_saddle_is_no_hopf_point():
    # The traces of the trivial and of the interior saddle both pass through zero.
    assert events("predator_prey", {"beta": (0.1, 10)}, fix={"kappa": 0.5, "theta": 1}).empty


def test_feedback_and_altruism():
    point = events("feedback", {"gamma": (0, 4)})
    assert point[["kind", "criticality"]].values.tolist() == [["neimark_sacker", "degenerate"]]
    close(point[["gamma", "frequency"]].values[0], [4, 1.31811607165])
    crossing = events("altruism", {"lockdown": (0, 1)})
    assert crossing.kind.tolist() == ["transcritical"]
    close(crossing.lockdown, THRESHOLD)


def test_the_hopf_normal_form_and_two_events_between_scan_points():
    def field(z, p):
        growth = p.gap**2 - (p.mu - 0.31) ** 2 + p.cubic * (z.x**2 + z.y**2)
        return {"x": growth * z.x - 2 * z.y, "y": 2 * z.x + growth * z.y}

    origin = {"origin": lambda p: {"x": 0.0, "y": 0.0}}
    model = jaxepi.Model(
        "hopf", {"x": 0.1, "y": 0.0}, {"mu": 0.0, "gap": 1e-4, "cubic": -1.0}, field, equilibria=origin
    )
    d = jaxepi.bifurcations(model, along={"mu": (-1, 1)}, vary={"cubic": [-1.5, 0, 0.25]}).isel(event=[0, 1])
    close(d.mu, [[0.3099, 0.3101]] * 3)
    close(d.lyapunov[:, 0], [-3, 0, 0.5])
    assert words(d.criticality[:, 0]) == ["supercritical", "degenerate", "subcritical"]
    crowded = jaxepi.bifurcations(model, along={"mu": (-1, 1)}, max_events=1, diagram=False)
    assert words(crowded.status) == "not_converged" and crowded.n_events == 2


def test_the_brusselator_is_searched_without_closed_forms():
    d = jaxepi.bifurcations(BRUSSELATOR, along={"b": (0.5, 6)}, vary={"a": [0.5, 1, 2]})
    close([d.b[:, 0], d.frequency[:, 0]], [1 + d.a**2, d.a])
    # The textbook's -(2 + a^2) / (2 (1 + a^2)) is for an eigenvector of squared length (1 + 2 a^2) / (1 + a^2).
    close(d.lyapunov[:, 0], -(2 + d.a**2) / (2 * (1 + 2 * d.a**2)), 1e-8)
    assert (d.n_events == 1).all()


CUBIC = jaxepi.Model("cusp", {"x": 0.5}, {"a": 0.0, "b": 3.0}, lambda z, p: {"x": p.a + p.b * z.x - z.x**3})


def test_branches_are_followed_round_folds_to_their_cusp():
    folds = events(CUBIC, {"a": (-30, 30)}, fix={"b": 0.75})
    assert folds.kind.tolist() == ["fold", "fold"]
    close([folds.a, folds.x], [[-0.25, 0.25], [0.5, -0.5]], 1e-8)
    table = events(CUBIC, {"a": (-1, 1), "b": (-1, 2)}, scan=48)
    close(table[table.kind == "cusp"][["a", "b"]], [[0, 0]], 0, 1e-9)
    curve = table[table.kind == "fold"]
    close(np.abs(curve.a), 2 * (curve.b / 3) ** 1.5, 0, 1e-9)
    pitchfork = events(CUBIC, {"b": (-1, 1)})
    assert pitchfork[["kind", "criticality"]].values.tolist() == [["transcritical", "degenerate"]]
    close(pitchfork.b, 0, 0, 1e-9)


def test_the_bogdanov_takens_normal_form():
    def field(z, p):
        return {"x": z.y, "y": p.a + p.b * z.x + z.x**2 - z.x * z.y}

    table = events(
        jaxepi.Model("bt", {"x": 0.1, "y": 0.1}, {"a": 0.0, "b": 0.0}, field), {"a": (-0.5, 0.4), "b": (-1, 1)}, scan=48
    )
    close(table[table.kind == "bogdanov_takens"][["a", "b"]], [[0, 0]], 0, 1e-9)
    hopf = table[table.kind == "hopf"]
    assert len(hopf) > 5 and (hopf.b < 0).all() and np.abs(hopf.a).max() < 1e-9


def test_the_logistic_maps_have_their_published_points():
    table = events(LOGISTIC_MAP, {"r": (0.5, 3.4)})
    assert table.kind.tolist() == ["transcritical", "flip"] and table.criticality.iloc[1] == "supercritical"
    close([*table.r, table.lyapunov.iloc[1]], [1, 3, 9], 1e-8)
    delayed = jaxepi.Model(
        "delayed", {"x": 0.4, "y": 0.4}, {"r": 1.5}, step=lambda z, p: {"x": p.r * z.x * (1 - z.y), "y": z.x}
    )
    # The textbook value is -2, for an eigenvector of squared length 2.
    close(events(delayed, {"r": (1.2, 2.5)})[["r", "frequency", "lyapunov"]], [[2, np.pi / 3, -1]], 1e-8)


def test_lorenz_has_its_published_hopf_points():
    def field(z, p):
        return {"x": 10 * (z.y - z.x), "y": z.x * (p.rho - z.w) - z.y, "w": z.x * z.y - 8 / 3 * z.w}

    lorenz = jaxepi.Model("lorenz", {"x": 1.0, "y": 1.0, "w": 1.0}, {"rho": 28.0}, field)
    found = jaxepi.stability(lorenz, vary={"rho": np.geomspace(1.01, 500, 300)}, keep=["exists"])
    assert (found.exists.sum("equilibrium") == 3).all()
    table = events(lorenz, {"rho": (0.3, 30)})
    assert table.kind.tolist() == ["transcritical", "hopf", "hopf"] and set(table.criticality[1:]) == {"subcritical"}
    close(table.rho, [1, 470 / 19, 470 / 19])


def test_the_example_in_the_papers_coordinates_gives_matconts_coefficient():
    hopf = events(f"{ROOT}/examples/asymptomatic_paper.py:model", {"eta": (3, 4.5)})
    close(hopf[["eta", "lyapunov"]], [[3.8829904279, -8.42916669357e-3]], 1e-7)
    close(hopf.lyapunov, -8.42896e-3, 1e-4)


def test_the_seirs_example_has_five_states_and_a_hopf_point():
    model = f"{ROOT}/examples/seirs.py:model"
    [delay] = events(model, {"delay": (0.5, 6)}).delay
    d = jaxepi.stability(model, vary={"delay": [delay - 1e-7, delay + 1e-7]})
    assert d.n_unstable.sel(equilibrium="equilibrium_2").values.tolist() == [0, 2] and d.sizes["mode"] == 5
    close(d.eigenvalue_real[0, 0, 0], (-2.4 + np.sqrt(2.4**2 + 4 * 1.4 * 2)) / 2)


@pytest.mark.parametrize(
    ("along", "cause"), [({}, "one or two"), ({"init_x": (0, 0.5)}, "initial value"), ({"alpha": (0, 2)}, "domain")]
)
def test_a_bad_range_is_refused(along, cause):
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.bifurcations("altruism", along=along)


def test_a_fold_is_found_though_its_branch_begins_a_hair_after_its_margin():
    def branch(sign):
        return jaxepi.Equilibrium(lambda p: {"x": sign * (p.a - p.b - 2e-15) ** 0.5}, lambda p: p.a - p.b)

    equilibria = {"upper": branch(1), "lower": branch(-1)}
    model = jaxepi.Model(
        "fold", {"x": 1.0}, {"a": 1.0, "b": 0.0}, lambda z, p: {"x": p.a - p.b - z.x**2}, equilibria=equilibria
    )
    d = jaxepi.bifurcations(model, along={"a": (-1, 1)}, vary={"b": "-0.9:0.9:50"}).isel(event=0)
    assert set(words(d.kind)) == {"fold"}
    close(d.a, d.b, 0, 1e-12)
