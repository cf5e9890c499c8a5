import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import MODELS, close, close_with_gaps, words
from systems import BRUSSELATOR

import jaxepi


def model(field=lambda z, p: {"x": p.a - z.x}, **more):
    return jaxepi.Model(**{"name": "mine", "states": {"x": 1.0}, "parameters": {"a": 1.0}, "field": field, **more})


@pytest.mark.parametrize("name", MODELS)
def test_built_in_models_are_documented(name):
    own = jaxepi.get_model(name)
    groups = (own.states, own.parameters, own.equilibria, own.observables, own.thresholds, own.objectives)
    assert own.source and all(entry.description for group in groups for entry in group.values())


def test_equilibria_are_found_and_merged_without_closed_forms():
    d = jaxepi.stability(BRUSSELATOR, vary={"b": [1, 2, 3]}, fix={"a": 1}, wrt=["b"])
    assert (d.exists.sum("equilibrium") == 1).all()
    first = d.isel(equilibrium=0)
    close([first.x, first.y, first.dy_db], [[1, 1, 1], [1, 2, 3], [1, 1, 1]])
    assert words(first.stability) == ["stable", "marginal", "unstable"]


def test_the_search_finds_every_equilibrium_of_a_built_in_field():
    built_in, points = (
        jaxepi.get_model("predator_prey"),
        {"kappa": np.geomspace(0.3, 20, 60), "theta": np.linspace(0.7, 2, 60)},
    )
    parameters = {name: entry for name, entry in built_in.parameters.items() if not name.startswith("init_")}
    searched = jaxepi.stability(jaxepi.Model("searched", built_in.states, parameters, built_in.field), points=points)
    closed = jaxepi.stability(built_in, points=points)
    for name in "yi":
        close_with_gaps(np.sort(searched[name]), np.sort(closed[name]), 1e-10)


def test_more_equilibria_than_there_is_room_for_are_not_ok():
    cubic = model(lambda z, p: {"x": p.a * z.x - z.x**3}, max_equilibria=2)
    assert words(jaxepi.stability(cubic, vary={"a": [-1, 1]}).status) == ["ok", "not_converged"]
    d = jaxepi.stability(model(lambda z, p: {"x": p.a - z.x**2}), vary={"a": [-1, 1]})
    assert words(d.status) == ["ok", "ok"] and words(d.regime) == ["none", "equilibrium_2"]


def test_a_changed_closure_is_not_served_from_the_cache():
    level = [1.0]
    own = model(lambda z, p: {"x": level[0] - z.x})
    assert jaxepi.stability(own, keep=["x"]).x[0] == 1
    level[0] = 2.0
    assert jaxepi.stability(own, keep=["x"]).x[0] == 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"states": {"x": 1.0, "y": 1.0}}, "no value for the state 'y'"),
        ({"field": lambda z, p: {"x": 1.0, "xx": 1.0}}, "Unknown state 'xx'"),
        ({"field": lambda z, p: [z.x]}, "must return a dict"),
        ({"field": lambda z, p: {"x": p.aa}}, "Did you mean 'a'"),
        ({"field": lambda z, p: {"x": np.exp(z.x)}}, "Use jax.numpy"),
        ({"field": lambda z, p: {"x": math.exp(z.x)}}, "Use jax.numpy"),
        ({"field": lambda z, p: {"x": max(z.x, 0)}}, "jax.numpy.where"),
        ({"field": lambda z, p: {"x": jnp.ones(2)}}, "one real number"),
        ({"equilibria": {"rest": lambda p: {"x": 2 * p.a}}}, "closed form 'rest'"),
        ({"equilibria": {"rest": lambda p: {"x": p.a**2}}}, "closed form 'rest'"),
        ({"observables": {"y": lambda z, p: np.log(z.x)}}, "observable 'y'"),
        ({"observables": {"regime": lambda z, p: z.x}}, "two variables called 'regime'"),
        ({"field": None}, "needs one function"),
        ({"jump": "c"}, "Unknown state 'c'"),
        ({"parameters": {"x": 1.0}}, "twice"),
        ({"parameters": {"a/b": 1.0}}, "not a usable"),
        ({"parameters": {"a": jaxepi.Parameter(2.0, "[0, 1]")}}, "outside its domain"),
    ],
)
def test_a_faulty_model_gets_a_message_that_names_the_fault(fault, cause):
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.stability(model(**fault))


def test_a_faulty_file_gets_one_too(folder):
    (folder / "broken.py").write_text("model = 1 / 0")
    (folder / "empty.py").write_text("model = 1")
    for location, cause in (
        ("broken.py:model", "ZeroDivisionError"),
        ("empty.py:model", "Unknown jaxepi.Model"),
        ("no.py:m", "does not exist"),
    ):
        with pytest.raises(jaxepi.InputError, match=cause):
            jaxepi.get_model(location)
