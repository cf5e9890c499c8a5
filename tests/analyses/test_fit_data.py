"""What a fit makes of replicates, spans and dates, and what it says of data that its model cannot have made."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import close, words

import jaxepi

# Its rises are a b in each period, so its fits have closed forms.
STREAM = jaxepi.Model(
    "stream",
    {"C": 0.0, "other": 1.0},
    {"a": 1.0, "b": 1.0},
    step=lambda z, p: {"C": z.C + p.a * p.b, "other": z.other / 2},
    time_unit="weeks",
)
POISSON = {"estimate": {"a": (0, 1e4)}, "likelihood": "poisson"}
TIMES = np.arange(1, 41)


def test_replicates_spans_and_dates_are_fitted_stored_and_drawn(folder):
    counts = [3, 5, 4, 8, 6]
    data = {"date": ["1665-09-14", "1665-09-14", "1665-09-21", "1665-10-12", "1665-10-12"], "new_C": counts}
    d = jaxepi.fit(STREAM, data=data, origin="1665-08-31", per=1, repeats="replicates", **POISSON)
    close([d.a, d.loglikelihood, d.n_observations], [5.2, stats.poisson.logpmf(counts, 5.2).sum(), 5], 1e-7)
    assert d.time.values.tolist() == [2, 3, 6] and d.observed_new_C.dims == ("time", "replicate")
    assert d.date[0] == np.datetime64("1665-09-14") and d.time.long_name == "weeks since 1665-08-31"
    for name in ("fit.nc", "fit.zarr", "fit.csv"):
        jaxepi.run(d, out=name)
        xr.testing.assert_equal(jaxepi.open(name), d)
        xr.testing.assert_equal(jaxepi.run(name), d)
        text = str(jaxepi.summary(jaxepi.open(name)))
        assert "'date', as dates, counted in weeks from 1665-08-31" in text and "each over 1 week" in text
    (figure := jaxepi.plot(d)).canvas.draw()
    assert any("Sep" in label.get_text() for label in figure.axes[0].get_xticklabels())


@pytest.mark.parametrize("likelihood", ["poisson", "normal", "negative_binomial"])
def test_a_misfit_gets_a_reason_and_a_warning_and_chance_gets_none(likelihood, caplog):
    random = np.random.default_rng(0)
    means = np.vstack([np.full((200, 40), 30.0), 1 + 3000 * np.exp(-(((TIMES - 20) / 7) ** 2))])
    data = {"region": np.repeat(range(201), 40), "time": np.tile(TIMES, 201), "new_C": random.poisson(means).ravel()}
    d = jaxepi.fit(STREAM, data=data, **POISSON | {"likelihood": likelihood}, keep=["a", "reason"])
    assert words(d.reason) == ["none"] * 200 + ["misfit"] and set(words(d.status)) == {"ok"}
    assert "usual causes" in caplog.text and "misfit, in '200'" in caplog.text and "time_unit" in str(jaxepi.summary(d))


def test_the_warning_needs_no_variable_and_spares_the_ends_of_a_profile(folder, caplog):
    request = {"data": {"time": TIMES, "new_C": [30] * 40}, "likelihood": "poisson", "estimate": {"a": (20, 40)}}
    d = jaxepi.fit(STREAM, **request, vary={"b": [1, 9]}, keep=["a", "reason"])
    assert words(d.reason) == ["none", "misfit"] and not caplog.text
    jaxepi.fit(STREAM, **request, vary={"b": [8, 9]}, keep="a", out="fit.zarr")
    assert "The reason is misfit" in caplog.text


def test_a_running_total_that_falls_is_named_unless_by_chance_or_as_the_model_does(caplog):
    random, total = np.random.default_rng(0), 30 * TIMES
    columns = {
        "corrected": np.where(TIMES == 9, total - 35, total),
        "daily": np.round(900 * np.exp(-(((TIMES - 28) / 7) ** 2))),
        "measured": random.poisson(total),
        "spent": 2000 - total,
    }
    data = pd.concat(pd.DataFrame({"region": name, "time": TIMES, "C": x}) for name, x in columns.items())
    d = jaxepi.fit(STREAM, data=data, estimate={"a": (-99, 99), "init_C": (-1e4, 1e4)}, keep="reason")
    assert words(d.reason) == ["total_falls", "total_falls", "none", "none"]
    assert "row 9, column 'C': the value falls" in caplog.text and "new_C" in caplog.text


def test_impossible_data_are_named_by_row_and_column(caplog, programs):
    d = jaxepi.fit(STREAM, data={"time": [1, 0, 2], "C": [3, 1, 6]}, **POISSON, keep="reason")
    assert words(d.reason) == "data_impossible" and "row 2, column 'C': the count is 1 at time 0" in caplog.text
    assert not programs
    d = jaxepi.fit(STREAM, data={"time": [1, 2, 3], "new_C": [0, 0, 4]}, **POISSON, fix={"b": 0}, keep="reason")
    assert words(d.reason) == "data_impossible" and "row 3, column 'new_C': the count is 4" in caplog.text


def test_a_store_that_knows_fewer_reasons_resumes_with_its_own_codes(folder):
    model = STREAM.replace(parameters={"a": 1.0, "b": jaxepi.Parameter(1.0, "[0, inf)")})
    request = {"data": {"time": TIMES, "new_C": [30] * 40}, **POISSON, "vary": {"b": [-1, 1]}, "keep": ["a", "reason"]}
    jaxepi.fit(model, **request, out="fit.zarr", chunk=1)
    for file in (folder / "fit.zarr/zarr.json", folder / "fit.zarr/reason/zarr.json"):
        file.write_text(json.dumps(json.loads(file.read_text().replace(" misfit total_falls", ""))))
    (folder / "fit.zarr/status/c/0").unlink()
    assert words(jaxepi.fit(model, **request, out="fit.zarr").reason) == ["b_outside_domain", "none"]
