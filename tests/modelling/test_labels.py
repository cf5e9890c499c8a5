"""An array with labels is matched to the model's by them, wherever it is given."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close

import jaxepi
from jaxepi import Parameter
from jaxepi.cli import execute

AGES = ["young", "middle", "old"]
RATES, CONTACTS = np.array([3.0, 2.0, 0.5]), np.arange(1.0, 10).reshape(3, 3)


def mixing(rate=(1.0, 1.0, 1.0), contacts=((1.0,) * 3,) * 3, x=(1.0, 1.0, 1.0), ages=AGES):
    return jaxepi.Model(
        "mixing",
        {"x": Parameter(x, dims="age")},
        {"rate": Parameter(rate, dims="age"), "contacts": Parameter(contacts, dims=("age", "other_age"))},
        step=lambda z, p: {"x": p.rate * (p.contacts @ z.x)},
        coords=ages and {"age": ages},
    )


def stepped(model, **request):
    return jaxepi.simulate(model, until=1, keep="x_final", **request)


def written(seed):
    """The rates and the contacts in each way that has labels, in a random order."""
    rows, columns, order = (np.random.default_rng([seed, k]).permutation(AGES) for k in range(3))
    rates, frame = pd.Series(RATES, AGES)[order], pd.DataFrame(CONTACTS, AGES, AGES).loc[rows, columns]
    named = frame.rename_axis(index="age", columns="other_age")
    return [
        (rates, frame),
        (rates.to_dict(), frame.to_dict("index")),
        (xr.DataArray(rates, dims="age"), xr.DataArray(named).T),
        (rates.groupby(level=0).mean(), named.T.stack()),
        (rates, named.T),
        (rates, [frame.loc[age] for age in AGES]),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_every_way_gives_the_same_as_a_default_an_initial_value_or_fixed(seed):
    for rates, contacts in written(seed):
        close(stepped(mixing(rates, contacts, rates)).x_final, RATES * (CONTACTS @ RATES))
        d = stepped(mixing(), fix={"rate": rates, "contacts": contacts, "init_x": rates})
        close([d.x_final, jaxepi.run(d).x_final], [RATES * (CONTACTS @ RATES)] * 2)


def test_a_pure_function_takes_labels_with_traced_values(x64):
    path = jaxepi.path_function(mixing(), times=[1])
    close(path(rate=pd.Series(RATES, AGES).sort_index())["x"][0], 3 * RATES)
    close(jax.jacfwd(lambda old: path(rate={"old": old, "young": 1.0, "middle": 1.0})["x"][0])(1.0), [0, 0, 3])


def test_flags_and_sweep_files_take_them_too(folder):
    (folder / "mine.py").write_text("from test_labels import mixing\nmodel = mixing()")
    sweep = 'model = "mine.py"\nanalysis = "simulate"\n[options]\nuntil = 1\nkeep = ["x_final"]\n'
    (folder / "study.toml").write_text(sweep + "[fix]\nrate = { old = 0.5, young = 3, middle = 2 }")
    assert execute(["run", "study.toml", "--fix", 'init_x={"old":2,"middle":0,"young":0}', "-o", "result.nc"]) == 0
    close(jaxepi.open("result.nc").x_final, 2 * RATES)


def test_a_counting_index_goes_by_position_and_numbers_match_however_they_are_typed():
    close(stepped(mixing(), fix={"rate": pd.Series(RATES)}).x_final, 3 * RATES)
    close(mixing(pd.Series([0.5, 3, 2], [65.0, 0.0, 20.0]), ages=[0, 20, 65]).defaults["rate"], RATES)


def test_without_coords_the_first_default_with_labels_sets_their_order():
    rates, contacts = pd.Series(RATES, AGES), written(0)[0][1]
    model = mixing(x=rates, contacts=contacts, ages=None).replace(name="copy")
    d = stepped(model, fix={"rate": rates.sort_index()})
    close(d.x_final, RATES * (CONTACTS @ RATES))
    assert d.age.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ({"young": 1, "middle": 1, "Old": 1}, "has 'Old', and it lacks 'old'"),
        (pd.Series([1.0, 1.0, 1.0], [4, 5, 6]), "has '4', '5', '6'"),
        (pd.Series([1.0, 1.0, 1.0], ["young", "old", "old"]), "'old' twice"),
        ({"young": 1, "old": 1}, "lacks 'middle'|2 values along 'age'"),
    ],
)
def test_other_labels_are_refused(rates, cause):
    with pytest.raises(jaxepi.InputError, match=cause):
        mixing(rates)
    with pytest.raises(jaxepi.InputError, match=cause):
        stepped(mixing(), fix={"rate": rates})


def test_labels_that_a_model_does_not_know_are_refused():
    with pytest.raises(jaxepi.InputError, match="Give the model coords for 'age'"):
        stepped(mixing(ages=None), fix={"rate": pd.Series(RATES, AGES)})
