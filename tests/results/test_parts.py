"""What xarray's `sel`, `isel` and `where` return is counted and drawn, or refused with the cause."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi.figures.canvas import Picture

REQUESTS = {
    "stability": {"vary": {"lockdown": [0.1, 0.5, 0.9], "R0": [2, 3]}},
    "simulate": {"vary": {"lockdown": [0.1, 0.5, 0.9]}},
    "tune": {"policy": {"lockdown": (0, 1)}},
    "bifurcations": {"along": {"lockdown": (0, 1)}},
}


def parts(result):
    yield from (result.status, result.where(result.status == 9), result.where(result.status == 9, -1))
    for dim, size in result.sizes.items():
        later = xr.DataArray(np.arange(size) > 0, dims=dim)
        yield from (result.isel({dim: 0}), result.isel({dim: 0}, drop=True), result.isel({dim: slice(0)}))
        yield from (result.where(later), result.where(later, drop=True))
    yield result.isel(dict.fromkeys(result.status.dims, xr.DataArray([0, 1], dims="picked")))


@pytest.mark.parametrize("verb", REQUESTS)
def test_any_part_gives_an_answer_or_an_input_error(verb, monkeypatch):
    monkeypatch.setattr(Picture, "draw_without_rendering", lambda self: None)
    answers = []
    for part in parts(getattr(jaxepi, verb)("altruism", **REQUESTS[verb])):
        for function in (jaxepi.words, jaxepi.table, jaxepi.summary, jaxepi.plot):
            with contextlib.suppress(jaxepi.InputError):
                answers.append(function(part))
    assert {Picture, pd.DataFrame, xr.Dataset} <= set(map(type, answers))


def test_masked_cells_are_left_out_and_the_rest_keep_their_words():
    result = jaxepi.stability("altruism", **REQUESTS["stability"])
    part = result.where(result.lockdown > 0.3)
    part = part.where((result.R0 == 3) | (result.lockdown > 0.6))
    assert jaxepi.table(part.regime).regime.dropna().tolist() == ["endemic", "disease_free", "disease_free"]
    assert jaxepi.words(part).regime.isnull().sum() == 3
    summary = jaxepi.summary(part)
    assert (summary.cells, summary.counts["status"]) == (3, {"ok": 3})
    assert summary.counts["regime"] == {"endemic": 1, "disease_free": 2}
    assert jaxepi.words(result.regime.sel(lockdown=0.1, R0=2)).item() == "endemic"
    with pytest.raises(jaxepi.InputError, match="spread it along 'equilibrium'"):
        jaxepi.summary(result.where(result.exists))
