"""Tables in six agencies' layouts, each fitted by one command.

The files in `tables/` hold SciPy's paths of `examples/reported_cases.py`, rounded, from 18 March 2020. The contact rate
is 0.6 in the first region, 0.5 in the second and 0.3 in the third.
"""

import shlex

import numpy as np
import pytest
from support import ROOT, close, words

import jaxepi
from jaxepi.cli import execute

COMMANDS = {
    "ecdc": (
        "--columns cases=new_C,countriesAndTerritories=region,popData2019=N --where geoId=NA,CS --origin 2020-03-18",
        ["Northland", "Côte_Sud"],
    ),
    "our_world_in_data": (
        "--columns new_cases=new_C --columns location=region --columns population=N --where continent=Europe",
        ["Northland", "Côte Sud"],
    ),
    "johns_hopkins": ("--columns value=C", ["Northland", "Côte Sud, Isles, South", "Far, Isles, South"]),
    "new_york_times": (
        "--columns cases=C,county=region,state=region --where county=Washington --where date=2020-03-01:2020-04-07",
        ["Washington, Northland", "Washington, Southland"],
    ),
    "civil_protection": ("--columns nuovi_positivi=new_C", ["Valle d'Alta", "Bassa"]),
    "rki": ("--columns Faelle_neu=new_C,Bundesland_id=region --repeats sum --origin 18.03.2020", ["01", "02"]),
}


@pytest.mark.parametrize("agency", COMMANDS)
def test_a_table_is_fitted_as_it_was_published(agency, folder, capsys):
    flags, regions = COMMANDS[agency]
    command = ["fit", f"{ROOT}/examples/reported_cases.py", "--data", f"{ROOT}/tests/tables/{agency}.csv"]
    command += ["--estimate", "beta=0.1:2", "--likelihood", "poisson", "--keep", "beta,reason", "-o", "fit.nc"]
    assert execute([*command, *shlex.split(flags)]) == 0
    d = jaxepi.open("fit.nc")
    close(d.beta, [0.6, 0.5, 0.3][: len(regions)], 0, 1e-4)
    assert d.region.values.tolist() == regions and set(words(d.reason)) == {"none"}
    assert d.date[-1] == np.datetime64("2020-04-07") and d.time[-1] == 20
    assert "counted in days from 2020-03-18" in capsys.readouterr().out
