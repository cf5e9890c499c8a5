import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import THRESHOLD, close, close_with_gaps, draw, each, logistic, words
from systems import LOGISTIC_MAP

import jaxepi
from jaxepi.engine.devices import Device

TIMES = np.linspace(0, 100, 101)


def predator_prey(beta, kappa, init_y, init_i, until=100, **options):
    def field(t, z):
        return z[0] * (1 - 1.2 * z[0] - kappa * z[1]), beta * z[1] * (1.5 * z[0] + 1.3 * z[1] - 1)

    turns = [lambda t, z, k=k: field(t, z)[k] for k in range(2)]
    return solve_ivp(field, (0, until), [init_y, init_i], "DOP853", rtol=1e-12, atol=1e-30, events=turns, **options)


def test_paths_and_true_extremes_agree_with_scipy():
    points = draw(8, beta=(2, 22), kappa=(10, 20), init_y=(0.5, 0.75), init_i=(0.005, 0.04))
    d = jaxepi.simulate("predator_prey", points=points)
    for k, cell in enumerate(each(points)):
        exact = predator_prey(**cell, t_eval=TIMES)
        close([d.y[k], d.i[k]], exact.y, 1e-7)
        for j, name in enumerate("yi"):
            values = np.concatenate([exact.y[j], exact.y_events[j][:, j]])
            close(
                [d[name + "_min"][k], d[name + "_max"][k], d[name + "_final"][k]],
                [values.min(), values.max(), exact.y[j, -1]],
                1e-7,
            )


@pytest.mark.optimised
def test_what_is_kept_and_who_shares_the_batch_change_no_value():
    vary = {"beta": np.linspace(2, 28, 700)}
    whole = jaxepi.simulate("predator_prey", vary=vary)
    close_with_gaps(jaxepi.simulate("predator_prey", vary=vary, keep=["i_final"]).i_final, whole.i_final, 1e-10)
    alone = jaxepi.simulate("predator_prey", fix={"beta": vary["beta"][300]})
    assert (alone.i == whole.i[300]).all()


@pytest.mark.optimised
def test_the_centre_conserves_its_quantity_over_a_long_run():
    d = jaxepi.simulate("predator_prey", fix={"beta": 348 / 13}, until=5000, rtol=1e-12)
    conserved = d.y**4 * d.i ** (1.3 / 8.7) * (1 - 1.2 * d.y - 1.3 * d.i)
    close(conserved, conserved[0].item(), 1e-7)
    assert words(d.outcome) == "oscillating"


def test_each_cell_reports_its_own_end():
    d = jaxepi.simulate("predator_prey", points={"beta": [5, 26, 27, 26, -1], "init_i": [0.01, 0.01, 0.01, 0.1, 0.01]})
    assert words(d.status) == ["ok", "ok", "diverged", "diverged", "invalid"]
    assert words(d.outcome) == ["endemic", "oscillating", "blew_up", "blew_up", "undefined"]
    close(d.blowup_time[3], 0.2542044803)
    assert 74.8 < d.blowup_time[2] < 75 and np.isfinite(d.i[2, :75]).all() and d.i[2, 75:].isnull().all()
    assert d.i_final[2:].isnull().all() and d.blowup_time[:2].isnull().all()


def test_an_exhausted_budget_marks_its_own_cell():
    d = jaxepi.simulate("predator_prey", vary={"alpha": [1, 1e5]}, max_steps=2000)
    assert words(d.status) == ["ok", "not_converged"] and np.isnan(d.y_final[1])


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_other_solvers_agree(solver):
    d = jaxepi.simulate(
        "predator_prey",
        vary={"alpha": [1, 1e6]},
        fix={"beta": 10},
        until=30,
        solver=solver,
        keep=["y_final"],
        max_steps=20_000,
    )
    close(d.y_final[0], predator_prey(10, 10, 0.8, 0.01, 30).y[0, -1], 1e-7)
    assert words(d.status[1]) == ("ok" if solver == "kvaerno5" else "not_converged")


def test_prevalence_is_logistic_from_any_start():
    d = jaxepi.simulate("altruism", vary={"lockdown": [0, 0.5, THRESHOLD, 0.7], "init_x": [1e-300, 1e-30, 1e-3, 0.9]})
    exact = logistic(TIMES, d.lockdown.values[:, None, None], d.init_x.values[:, None])
    close(d.x, exact, 1e-6, 1e-305)
    close(d.c, (1 - d.lockdown.values[:, None, None]) * (1 - exact), 1e-6)
    free = jaxepi.simulate("altruism", fix={"init_x": 0})
    assert (free.x == 0).all() and words(free.outcome) == "disease_free"


def test_a_schedule_switches_exactly_and_prevalence_grows_back_from_nothing():
    d = jaxepi.simulate(
        "altruism", schedule={"lockdown": {0: 0.2, 1.37: 0.7}}, vary={"switch_1": [1.37, 0.5, -1]}, until=5
    )
    for k, date in enumerate([1.37, 0.5]):
        t = d.time.values
        close(d.x[k], np.where(t < date, logistic(t, 0.2), logistic(t - date, 0.7, logistic(date, 0.2))), 1e-8)
        close(d.l[k], np.where(t < date, 0.8, 0.3) * (1 - d.x[k]))
        close(d.x_max[k], logistic(date, 0.2), 1e-8)
    assert words(d.status[2]) == "invalid"
    d = jaxepi.simulate("altruism", schedule={"lockdown": {0: 1, 200: 0}}, until=400)
    assert d.x.sel(time=200) == 0
    close(d.x_final, THRESHOLD, 1e-8)


def test_float32_paths_are_near_and_failures_are_redone():
    request = {
        "vary": {"init_i": [0.01, 0.1, 0.3]},
        "fix": {"beta": 10},
        "until": 10,
        "keep": ["y_final", "blowup_time"],
    }
    single, double = (
        jaxepi.simulate("predator_prey", **request, precision=p, rtol=1e-5) for p in ("float32", "float64")
    )
    assert single.attrs["precision"] == "float32" and single.y_final.dtype == "float32"
    close(single.y_final[:2], double.y_final[:2], 1e-4)
    close_with_gaps(single.blowup_time, double.blowup_time.astype("float32"), 1e-12)


def test_a_map_is_iterated():
    d = jaxepi.simulate(LOGISTIC_MAP, vary={"r": [2.5, 3.2, 5]}, until=200, times=np.arange(11))
    x = [np.full(3, 0.3)]
    for _ in range(10):
        x.append(d.r.values * x[-1] * (1 - x[-1]))
    close(d.x[:2], np.transpose(x)[:2], 1e-12)
    assert words(d.outcome) == ["equilibrium_2", "oscillating", "blew_up"]


def test_a_path_that_leaves_its_domain_says_when():
    stock = jaxepi.Model(
        "stock", {"k": jaxepi.Parameter(1.0, "(0, inf)")}, {"use": 0.5}, lambda z, p: {"k": 0.1 * z.k - p.use}
    )
    d = jaxepi.simulate(stock, vary={"use": [0.5, 0.05]}, until=10, keep=["exit_time"])
    assert words(d.status) == ["infeasible", "ok"]
    close(d.exit_time[0], 10 * np.log(5 / 4), 1e-8)


@pytest.mark.parametrize(
    "decay", [lambda x: jnp.interp(x, np.arange(3.0), np.arange(3.0)), lambda x: jnp.sort(jnp.stack([x, 9 + x]))[0]]
)
@pytest.mark.optimised
def test_a_path_is_the_same_whether_or_not_its_equations_fit_one_function(decay):
    model = jaxepi.Model("decay", {"x": 1.0}, {"a": 1.0, "unused": 1.0}, lambda z, p: {"x": -p.a * decay(z.x)})
    d = jaxepi.simulate(model, vary={"a": "0.1:1:70"}, until=2, keep=["x"], solver="tsit5", rtol=1e-11)
    close(d.x, np.exp(-d.a * d.time), 1e-8)


def test_a_daily_schedule_is_followed_within_one_kernel_call(monkeypatch):
    calls, execute = [], Device.execute
    monkeypatch.setattr(Device, "execute", lambda device, *call: calls.append(call[0]) or execute(device, *call))
    rates = np.random.default_rng(0).normal(0, 0.3, 365)
    model = jaxepi.Model("growth", {"x": 1.0}, {"r": 0.0}, lambda z, p: {"x": p.r * z.x})
    schedule, logarithms = {"r": dict(enumerate(rates))}, np.append(0, np.cumsum(rates))
    d = jaxepi.simulate(model, schedule=schedule, times=np.arange(731) / 2, keep=["x", "x_max"])
    close(np.log(d.x), np.interp(d.time, np.arange(366), logarithms), 0, 1e-8)
    close(np.log(d.x_max), logarithms.max(), 1e-8)
    assert [type(program.kernel).__name__ for program in calls].count("Integrate") == 1


def test_stiffness_is_judged_under_the_levels_at_which_the_steps_ran_out():
    model = jaxepi.Model("relaxing", {"x": 1.0}, {"m": 0.0}, lambda z, p: {"x": 1e5 * (p.m - z.x)})
    d = jaxepi.simulate(model, schedule={"m": {0: 1.5, 5: -1}}, until=10, max_steps=1000, keep=["x_final", "reason"])
    assert words(d.reason) == "stiff"
