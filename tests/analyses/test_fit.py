"""`fit`, against SciPy's optimum and Hessian, closed forms, and the coverage of its intervals."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from support import ROOT, close, close_with_gaps, words
from systems import DAYS, FLU, FLU_FILE, IN_BED, flu_by_scipy

import jaxepi
from jaxepi import Parameter
from jaxepi.cli import execute

DATA, RANGES = {"time": DAYS, "I": IN_BED}, {"beta": (0.1, 5), "gamma": (0.05, 2)}
# Its rises are a b, so its fits have closed forms.
STREAM = jaxepi.Model(
    "stream",
    {"C": Parameter(0.0, "[0, inf)")},
    {"a": 1.0, "b": 1.0, "idle": 1.0},
    step=lambda z, p: {"C": z.C + p.a * p.b},
)
DENSITIES = {
    "normal": lambda mean, spread: stats.norm.logpdf(IN_BED, mean, spread),
    "poisson": lambda mean: stats.poisson.logpmf(IN_BED, mean),
    "negative_binomial": lambda mean, k: stats.nbinom.logpmf(IN_BED, k, k / (k + mean)),
}


@pytest.fixture(scope="module")
def school():
    return jaxepi.fit(FLU, data=DATA, estimate=RANGES)


@pytest.mark.parametrize(
    ("likelihood", "spread"), [("normal", "spread_I"), ("poisson", None), ("negative_binomial", "dispersion_I")]
)
def test_the_optimum_and_its_hessian_are_scipys(likelihood, spread):
    def loss(x):
        return -DENSITIES[likelihood](flu_by_scipy(*x[:2])[1], *x[2:]).sum()

    d = jaxepi.fit(FLU, data=DATA, estimate=RANGES, likelihood=likelihood)
    ours = np.array([d[name].item() for name in filter(None, ("beta", "gamma", spread))])
    best = optimize.minimize(
        loss, [1.7, 0.5, 15][: len(ours)], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-11}
    )
    close(ours, best.x, 1e-5)
    close(d.loglikelihood, -best.fun, 1e-8)
    steps = 3e-4 * np.diag(ours)
    corners = [
        [sum(s * t * loss(ours + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
    ]
    covariance = (steps @ np.linalg.inv(corners) @ steps * 4)[:2, :2]
    errors = np.sqrt(np.diag(covariance))
    close([d.beta_se, d.gamma_se], errors, 1e-3)
    close(d.correlation, covariance / errors / errors[:, None], 1e-3)
    close([d.S, d.fitted_I], flu_by_scipy(*ours[:2]), 1e-7)
    assert (words(d.status), words(d.reason)) == ("ok", "none")


def test_the_band_is_the_delta_methods(school):
    x, errors = np.array([school.beta, school.gamma]), np.array([school.beta_se, school.gamma_se])
    close(x, [1.669226, 0.443450], 0, 1e-6)
    slopes = np.array([flu_by_scipy(*x + h)[1] - flu_by_scipy(*x - h)[1] for h in 1e-3 * np.diag(errors)]) / 2e-3
    close(school.fitted_I_se, np.sqrt(np.einsum("it,ij,jt->t", slopes, school.correlation, slopes)), 1e-5)


@pytest.mark.parametrize("likelihood", DENSITIES)
def test_intervals_cover_the_truth_and_a_region_is_fitted_by_itself(likelihood):
    """With 60 observations and 400 series, a share of 95% has a standard deviation of 1.1%."""
    model = jaxepi.Model("growth", {"C": 5.0}, {"r": 0.1}, step=lambda z, p: {"C": (1 + p.r) * z.C})
    random, times = np.random.default_rng(1), np.arange(1, 61)
    truth = {"r": random.uniform(0.03, 0.06, 400), "init_C": random.uniform(100, 400, 400)}
    means = (truth["init_C"] * truth["r"])[:, None] * (1 + truth["r"][:, None]) ** (times - 1)
    draws = {
        "normal": random.normal(means, 5),
        "poisson": random.poisson(means),
        "negative_binomial": random.negative_binomial(8, 8 / (8 + means)),
    }
    data = pd.DataFrame(
        {"region": np.repeat(np.arange(400), 60), "time": np.tile(times, 400), "new_C": draws[likelihood].ravel()}
    )
    request = {
        "estimate": {"r": (0.001, 0.5), "init_C": (1, 1e4)},
        "likelihood": likelihood,
        "keep": ["r", "r_se", "init_C", "init_C_se"],
    }
    d = jaxepi.fit(model, data=data, **request)
    assert set(words(d.status)) == {"ok"}
    for name, values in truth.items():
        assert 0.915 < (abs(d[name] - values) < 1.96 * d[f"{name}_se"]).mean() < 0.98
    few = jaxepi.fit(model, data=data[data.region.isin([7, 300])].sample(frac=1, random_state=0), **request)
    close(few.r.sel(region=["7", "300"]), d.r.sel(region=["7", "300"]), 1e-9)


def test_what_the_data_cannot_see_is_named_and_gets_no_error(caplog):
    data, ranges = {"time": range(1, 7), "new_C": [3, 5, 4, 6, 2, 4]}, dict.fromkeys(("a", "b", "idle"), (0.1, 10))
    d = jaxepi.fit(STREAM, data=data, estimate=ranges, likelihood="poisson")
    close(d.a * d.b, 4)
    assert (words(d.status), words(d.reason)) == ("ok", "not_identified") and "identify a, b, idle" in caplog.text
    assert np.isinf([d.a_se, d.b_se, d.idle_se]).all() and not d.a_identified and d.correlation.isnull().all()
    assert "idle is not identified" in str(jaxepi.summary(d))
    with pytest.raises(jaxepi.InputError, match="no standard error for a, b, idle"):
        jaxepi.simulate(STREAM, sample=d)


def test_a_second_peak_as_high_refutes_the_error():
    model = jaxepi.Model("signless", {"x": 0.0}, {"a": 1.0}, step=lambda z, p: {"x": p.a**2})
    data = {"time": range(1, 5), "x": [3.9, 4.1, 4.2, 3.8]}
    both, one = (jaxepi.fit(model, data=data, estimate={"a": (low, 3)}, keep=["a", "a_se"]) for low in (-3, 0))
    assert np.isinf(both.a_se)
    close([one.a, one.a_se], [2, np.std(data["x"]) / 2 / 4], 1e-4)


def test_each_series_has_its_own_rows_parameters_and_fate(folder):
    (folder / "data.csv").write_text(
        "Cases\n\ncountry;date;new C;b\n=A;30.01.2020;;2\n=A;31.01.2020;6;\n=A;02.02.2020;NA;\n=A;03.02.2020;10;2\n"
        "Côte;01.02.2020;9;1\nCôte;03.02.2020;3;1\nHigh;31.01.2020;50;1\nNone;31.01.2020;;1\nZero;31.01.2020;4;0\n",
        encoding="utf-8",
    )
    d = jaxepi.fit(STREAM, data="data.csv", estimate={"a": (0, 20)}, likelihood="poisson")
    assert d.region.values.tolist() == ["=A", "Côte", "High", "None", "Zero"] and d.time.values.tolist() == [
        0,
        1,
        2,
        3,
        4,
    ]
    assert words(d.reason) == ["none", "none", "estimate_at_bound", "too_few_observations", "data_impossible"]
    close_with_gaps(d.a, [4, 3, 20, np.nan, np.nan], 1e-7)
    close_with_gaps(d.a_se, [1, np.sqrt(12) / 4, np.nan, np.nan, np.nan], 1e-4)
    close(d.loglikelihood[1], stats.poisson.logpmf([9, 3], 6).sum())
    for name in ("fit.nc", "fit.zarr", "fit.csv"):
        jaxepi.run(d, out=name)
        xr.testing.assert_equal(jaxepi.run(name), d)
        xr.testing.assert_equal(jaxepi.open(name), d)
    assert '"\'=A"' in (folder / "fit.csv").read_text(encoding="utf-8")
    with pytest.raises(jaxepi.InputError, match="different request"):
        jaxepi.run(d.assign_coords(observed_new_C=2 * d.observed_new_C), out="fit.zarr")
    for kind in ("fit", "estimates"):
        assert len(jaxepi.plot(d, kind=kind).axes) == {"fit": 5, "estimates": 1}[kind]


def test_varying_a_parameter_gives_its_profile():
    counts, values = np.array([3, 5, 4, 6]), np.array([0.1, 0.3, 1.0])
    data = {"time": range(1, 5), "new_C": counts}
    d = jaxepi.fit(STREAM, data=data, estimate={"a": (0, 20)}, likelihood="poisson", vary={"b": values})
    close(d.loglikelihood, [stats.poisson.logpmf(counts, min(20 * b, 4.5)).sum() for b in values])
    assert "log likelihood" in jaxepi.plot(d).axes[0].get_ylabel()


def test_data_without_noise_give_back_their_parameters():
    d = jaxepi.fit(FLU, data={"time": DAYS, "I": flu_by_scipy(3.0, 0.2)[1]}, estimate=RANGES)
    assert words(d.status) == "ok"
    close([d.beta, d.gamma], [3.0, 0.2], 1e-7)


def test_draws_from_a_fit_have_its_covariance_and_run_again(school):
    d = jaxepi.stability(
        "altruism", sample={"R0": {"mean": 2, "covariance": {"R0": 1}, "within": [2, 9]}}, keep="regime"
    )
    close(d.R0.mean(), stats.halfnorm.mean(2), 1e-2)
    d = jaxepi.simulate(FLU, sample=school, times=DAYS, keep="I", samples=4096)
    close([d.beta.mean(), d.beta.std(), d.gamma.std()], [school.beta, school.beta_se, school.gamma_se], 2e-3)
    close(np.corrcoef(d.beta, d.gamma), school.correlation, 1e-2)
    xr.testing.assert_equal(jaxepi.run(d), d)


def test_a_policy_weighs_the_draws_of_a_fit_under_its_fixed_values():
    goal = jaxepi.Objective(formula=lambda p: -((p.idle - p.a**2 * p.b) ** 2))
    model = jaxepi.Model(
        "stream", STREAM.states, {"a": 1.0, "b": 1.0, "idle": 1.0}, step=STREAM.equations, objectives={"aim": goal}
    )
    fitted = jaxepi.fit(
        model, data={"time": [1, 2], "new_C": [30, 34]}, estimate={"a": (0, 40)}, fix={"b": 2}, likelihood="poisson"
    )
    best = jaxepi.tune(model, policy={"idle": (0, 1000)}, uncertain=fitted, draws=256, keep="idle")
    close(best.idle, 2 * (16**2 + 2**2), 1e-3)
    xr.testing.assert_equal(jaxepi.run(best), best)


def test_flags_and_sweep_files_give_the_same_fit(folder, capsys):
    flags = ["--data", f"{ROOT}/examples/boarding_school.csv", "--estimate", "beta=0.1:5", "--estimate", "gamma=0.05:2"]
    assert execute(["fit", FLU_FILE, *flags, "-o", "fit.nc", "--plot", "fit.png"]) == 0
    d = jaxepi.run(ROOT / "sweeps/boarding-school-fit.toml")
    xr.testing.assert_equal(d, jaxepi.open("fit.nc"))
    close([d.beta, d.gamma], [1.669226, 0.443450], 0, 1e-6)
    assert json.loads(d.attrs["request"])["options"]["data"]["first_date"] == "1978-01-21"
    assert execute(["simulate", FLU_FILE, "--sample", "fit.nc", "--times", "1:14:14", "--keep", "I"]) == 0
    assert "1,024 cells" in capsys.readouterr().out


def test_a_path_that_needs_its_whole_budget_still_gets_every_start():
    """From its default the search would stay where it is, since the slope is 0 there."""
    model = jaxepi.Model("fast", {"x": 0.0}, {"a": 0.0}, lambda z, p: {"x": 300 * (1 + p.a**2 - z.x)})
    d = jaxepi.fit(model, data={"time": [1, 2], "x": [4.9, 5.1]}, estimate={"a": (0, 3)}, max_steps=2000, keep="a")
    assert words(d.status) == "ok"
    close(d.a, 2, 1e-6)
