"""An option's default stands once, and every way of asking gets it from there."""

import inspect
import json
import pydoc
from dataclasses import FrozenInstanceError, fields, replace

import pytest
from systems import DAYS, FLU, IN_BED

import jaxepi
from jaxepi.cli import execute
from jaxepi.inputs.options import SHARED, SharedOptions
from jaxepi.requests.study import Study
from jaxepi.verbs import OPTIONS, VERBS, study_of

REQUESTS = {
    "stability": ("altruism", {}),
    "simulate": ("altruism", {}),
    "welfare": ("altruism", {}),
    "tune": ("altruism", {"policy": {"lockdown": (0, 1)}}),
    "fit": (FLU, {"data": {"time": DAYS, "I": IN_BED}, "estimate": {"beta": (0.1, 5)}}),
    "bifurcations": ("altruism", {"along": {"lockdown": (0, 1)}}),
    "cycles": ("altruism", {}),
}
each_verb = pytest.mark.parametrize("verb", VERBS)


@each_verb
def test_python_flags_and_none_all_give_the_same_defaults(verb, monkeypatch):
    monkeypatch.setattr(Study, "run", lambda study: study)
    model, needed = REQUESTS[verb]
    as_flags = study_of(verb, model, needed).attrs
    assert VERBS[verb](model, **needed).attrs == as_flags
    assert VERBS[verb](model, **dict.fromkeys([*OPTIONS[verb], *SHARED]) | needed).attrs == as_flags


def test_an_analysis_has_no_default_of_its_own(monkeypatch):
    monkeypatch.setitem(OPTIONS["simulate"], "atol", replace(OPTIONS["simulate"]["atol"], default=0.25))
    assert json.loads(study_of("simulate", "altruism", {}).attrs["request"])["options"]["atol"] == 0.25
    assert [field.name for field in fields(SharedOptions)] == [*SHARED, "explicit"]


@each_verb
def test_help_describes_every_option_with_its_default(verb, capsys):
    assert execute([verb, "--help"]) == 0
    in_python = " ".join(pydoc.plain(pydoc.render_doc(VERBS[verb])).split())
    in_shell = "".join(capsys.readouterr().out.split())
    assert "Annotated" not in in_python
    for name, option in (OPTIONS[verb] | SHARED).items():
        assert f"{name}: {option.description}" in in_python and "".join(option.description.split()) in in_shell


def test_the_signature_shows_the_real_default():
    assert inspect.signature(jaxepi.simulate).parameters["solver"].default == "dopri8"
    assert "for a stiff flow. Default: dopri8." in " ".join(jaxepi.simulate.__doc__.split())


@pytest.mark.parametrize(("given", "recorded"), [({}, [None, None]), ({"draws": 32, "tail": 1}, [32, 1.0])])
def test_draws_and_tail_are_recorded_only_if_given_as_in_released_stores(given, recorded):
    study = study_of("tune", "altruism", {"policy": {"lockdown": (0, 1)}, "uncertain": {"R0": (2, 3)}, **given})
    options = json.loads(study.attrs["request"])["options"]
    assert [options["draws"], options["tail"]] == recorded and study.analysis.n_draws == 32


@each_verb
def test_an_analysis_is_frozen(verb):
    analysis = study_of(verb, *REQUESTS[verb]).analysis
    with pytest.raises(FrozenInstanceError):
        analysis.coarse_grid = None
    for table in (analysis.variables, analysis.coords, analysis.parameters, analysis.controlled, analysis.recorded):
        with pytest.raises(TypeError):
            table["name"] = None
