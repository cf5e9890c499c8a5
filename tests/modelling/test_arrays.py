"""States and parameters that are arrays, in every verb, format and figure."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy.integrate import solve_ivp
from support import ROOT, close, close_with_gaps, words
from systems import age_groups

import jaxepi
from jaxepi import Objective, Parameter
from jaxepi.cli import execute

MODEL = age_groups(
    3,
    coords={"age": ["young", "middle aged", "old"]},
    observables={"healthy": lambda z, p: 1 - z.I, "total": lambda z, p: z.I.sum()},
    thresholds={"ratio": lambda p: p.beta / p.gamma},
    objectives={
        "steady": Objective(lambda z, p: -jnp.sum((p.beta - np.array([2.0, 3, 4])) ** 2), at=("endemic",)),
        "ill": Objective(lambda z, p: -z.I.sum(), discount=lambda p: 0.5),
    },
)
CONTACTS = MODEL.defaults["contacts"]


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def by_scipy(beta, contacts=CONTACTS, until=60):
    """Prevalence, then its discounted total."""

    def field(t, z):
        return np.append(beta * (1 - z[:-1]) * (contacts @ z[:-1]) - z[:-1], -np.exp(-0.5 * t) * z[:-1].sum())

    start = [*np.full(len(contacts), 0.01), 0]
    return solve_ivp(field, (0, until), start, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]


def test_elements_are_named_by_label_or_position_and_a_number_fills_an_array():
    request = {"vary": {"beta": [2, 3], "beta[old]": [1, 4]}, "fix": {"contacts[young,2]": 0.4}}
    d = jaxepi.stability(MODEL, **request, wrt=["beta", "beta[2]"])
    assert d.I.dims == ("beta", "beta[old]", "equilibrium", "age") and d.ratio.dims[-1] == d.healthy.dims[-1] == "age"
    assert d.dI_dbeta.dims[-2:] == ("age", "wrt_age") and d.total.dims[-1] == "equilibrium"
    cell, beta, contacts = d.sel({"beta": 3, "beta[old]": 1}), np.array([3.0, 3, 1]), CONTACTS.copy()
    contacts[0, 2] = 0.4
    endemic = cell.sel(equilibrium="endemic")
    close([endemic.I, 1 - endemic.healthy, cell.ratio], [*[by_scipy(beta, contacts)[:3]] * 2, beta])
    close(cell.reproduction_number, np.abs(np.linalg.eigvals(beta[:, None] * contacts)).max())
    slopes = [(by_scipy(beta + h, contacts) - by_scipy(beta - h, contacts))[:3] / 2e-4 for h in 1e-4 * np.eye(3)]
    close(endemic.dI_dbeta.T, slopes, 1e-6)
    close(endemic["dI_dbeta[old]"], slopes[2], 1e-6)


def test_paths_and_welfare_agree_with_scipy(x64):
    beta = np.array([1.5, 2, 3])
    path = jaxepi.simulate(MODEL, fix={"beta": beta}, until=3)
    assert path.I.dims == ("time", "age") and "age middle aged" in texts(jaxepi.plot(path))
    close([path.I[-1], path.I_final, path.I_max, 1 - path.healthy_min], [by_scipy(beta, until=3)[:3]] * 4, 1e-8)
    d = jaxepi.welfare(MODEL, objective="ill", fix={"beta": beta}, wrt=["beta"])
    slopes = [(by_scipy(beta + h)[3] - by_scipy(beta - h)[3]) / 2e-4 for h in 1e-4 * np.eye(3)]
    close([d.welfare, *d.dwelfare_dbeta], [by_scipy(beta)[3], *slopes], 1e-6)
    close(jax.grad(jaxepi.welfare_function(MODEL, "ill"))({"beta": beta})["beta"], slopes, 1e-6)


def test_each_element_of_a_policy_is_chosen_and_a_threshold_is_found():
    best = jaxepi.tune(MODEL, policy={"beta": (1.5, 3.5)}, scan=3)
    close(best.beta.sel(age=["young", "middle aged", "old"]), [2, 3, 3.5], 1e-6)
    assert words(best.beta_bound) == ["none", "none", "upper"] and "middle aged" in texts(jaxepi.plot(best))
    events = jaxepi.bifurcations(MODEL, along={"beta": (0.5, 3)})
    assert events.n_events == 2 and events.I.dims == ("event", "age") and "age young" in texts(jaxepi.plot(events))
    # The disease-free state loses a root wherever beta times the real part of one of the contacts' roots is 1.
    assert words(events.kind[:2]) == ["transcritical", "hopf"]
    close(events.beta[:2], [1, 1 / np.linalg.eigvals(CONTACTS).real.min()])


@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_results_round_trip_and_run_again(suffix, folder):
    Path("table.csv").write_text('"contacts[young,old]",beta[middle aged]\n0.1,2\n0.3,1\n')
    request = {"vary": {"beta[old]": [1, 4]}, "points": "table.csv", "fix": {"init_I": [0.1, 0.2, 0.3]}}
    request["keep"] = ["regime", "I", "ratio"]
    result = jaxepi.stability(MODEL, **request)
    close(result.ratio[1], [[2, 2, 4], [2, 1, 4]])
    for _ in range(2):
        jaxepi.stability(MODEL, **request, out=f"result.{suffix}", overwrite=True)
    xr.testing.assert_equal(jaxepi.open(f"result.{suffix}"), result)
    xr.testing.assert_equal(jaxepi.run(f"result.{suffix}"), result)
    assert "age old" in texts(jaxepi.plot(f"result.{suffix}", "I", select={"age": "old", "point": 0}))


@pytest.mark.slow
def test_a_hundred_states():
    model = age_groups(100)
    d = jaxepi.stability(model, vary={"beta": np.linspace(0.5, 3, 40)})
    close(d.reproduction_number, d.beta)
    close_with_gaps(d.I.sel(equilibrium="endemic", age=[0, 99]).T, [np.where(d.beta > 1, 1 - 1 / d.beta, np.nan)] * 2)
    assert words(d.regime) == np.where(d.beta > 1, "endemic", "disease_free").tolist()
    path = jaxepi.simulate(model, until=30)
    close(path.I.isel(age=7), 0.5 / (1 + 49 * np.exp(-path.time)), 1e-8)
    assert words(path.outcome) == "endemic"


def test_the_example_runs_from_its_sweep_file_and_flags(folder, capsys):
    sweep = str(ROOT / "sweeps" / "age-groups-regimes.toml")
    flags = ["--vary", "distancing=0,0.7", "--fix", "closure=1", "--fix", "contacts[0-4,75+]=0.5", "-o", "ages.nc"]
    assert execute(["run", sweep, *flags]) == execute(["models", str(ROOT / "examples" / "age_groups.py")]) == 0
    d = jaxepi.open("ages.nc")
    assert words(d.regime) == ["endemic", "disease_free"] and "I[age]" in capsys.readouterr().out
    close(d.reproduction_number[1], 0.3 * d.reproduction_number[0])


def test_too_many_states_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(jax, "jit", None)
    with pytest.raises(jaxepi.InputError, match=r"201 states.*limit is 200"):
        age_groups(201)


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"fix": {"beta[olde]": 1}}, "Did you mean 'old'"),
        ({"fix": {"beta[3]": 1}}, "Unknown label of age"),
        ({"fix": {"contacts[old]": 1}}, "dimensions age, other_age"),
        ({"fix": {"gamma[0]": 1}}, "Unknown parameter"),
        ({"fix": {"beta": [1, 2]}}, r"shape \(3,\)"),
        ({"fix": {"gamma": [1, 2]}}, "must be a number"),
        ({"fix": {"beta": "[1,2,-3]"}}, "outside its domain"),
        ({"fix": {"beta[2]": 1}, "vary": {"beta[old]": [1]}}, "both vary and fix"),
    ],
)
def test_a_bad_element_is_refused(request_, cause):
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.stability(MODEL, **request_)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"coords": {"age": ["a", "b", "c"]}}, "2 values along 'age'"),
        ({"states": {"x": Parameter(np.ones(2), dims=("a", "b"))}}, "needs 1 different dims"),
        ({"field": lambda z, p: {"x": jnp.ones(3)}}, r"shape \[2\]"),
        ({"infected": "y"}, "Unknown state 'y'"),
        ({"incidence": lambda z, p: {"x": z.x}}, "must name its infected"),
        ({"infected": "x", "incidence": lambda z, p: z.x}, "dict of new infections"),
        ({"states": {"x": Parameter(np.ones(2), dims="mode")}}, "two dimensions called 'mode'"),
    ],
)
def test_a_faulty_array_model_is_refused(fault, cause):
    sound = {"states": {"x": Parameter(np.ones(2), dims="age")}, "field": lambda z, p: {"x": -z.x}}
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.stability(jaxepi.Model("mine", parameters={}, **{**sound, **fault}))
