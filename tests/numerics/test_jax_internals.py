"""What jaxepi takes from JAX beyond its stable interface, and that it leaves JAX as it was."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import ad
from support import close

import jaxepi
from jaxepi.numerics.autodiff.extrema import safe_extrema
from jaxepi.numerics.autodiff.jaxprs import apply, interpret, primitives
from jaxepi.numerics.batching import barriers

BEFORE_THE_MEND = jax.__version_info__ < (0, 12)
USES_JAXEPI = """
import jax
from jax.interpreters import ad
rules, settings = dict(ad.primitive_jvps), dict(jax.config.values)
import jaxepi
jaxepi.stability("feedback")
assert all(ad.primitive_jvps[primitive] is rule for primitive, rule in rules.items())
assert all(jax.config.values[name] == value for name, value in settings.items())
"""


def test_jax_keeps_its_rules_and_settings():
    subprocess.run([sys.executable, "-c", USES_JAXEPI], check=True)


def test_the_safe_rule_for_extrema_holds_in_its_scope_alone_whatever_was_traced_before():
    clipped, before = jax.jit(lambda x: jnp.clip(x, 0.0, 1.0)), dict(ad.primitive_jvps)

    def compares_arguments():
        return "gt" in primitives(jax.make_jaxpr(jax.grad(clipped))(0.5).jaxpr)

    first = compares_arguments()
    with pytest.raises(KeyError), safe_extrema():
        with safe_extrema():
            close(jax.vmap(jax.grad(clipped))(jnp.array([-1.0, 0.0, 0.5, 1.0, 2.0])), [0, 0.5, 1, 0.5, 0])
        assert compares_arguments()
        raise KeyError
    assert first == compares_arguments() == (not BEFORE_THE_MEND) and ad.primitive_jvps == before


def test_pure_functions_take_their_derivatives_under_that_rule(monkeypatch, x64):
    def refuse(*arguments, **options):
        raise AssertionError("JAX's own rule was used")

    model = jaxepi.Model(
        "floored",
        {"x": 1.0},
        {"a": 0.5},
        step=lambda z, p: {"x": jnp.maximum(p.a * z.x, 0.1)},
        objectives={"sum": jaxepi.Objective(lambda z, p: z.x, discount=1.0, horizon=3)},
    )
    if BEFORE_THE_MEND:
        monkeypatch.setitem(ad.primitive_jvps, jax.lax.max_p, refuse)
    path, welfare = jaxepi.path_function(model, times=[2]), jaxepi.welfare_function(model)
    close([jax.hessian(lambda a: path(a=a)["x"][0])(0.5), jax.grad(lambda a: welfare(a=a))(0.5)], [2, 2])


@pytest.mark.skipif(jax.__version_info__ >= (0, 13), reason="The mark is used only before JAX 0.13.")
def test_a_marked_loop_is_compiled_as_one_function():
    def halve(x):
        return jax.lax.while_loop(lambda x: x[0] > 1, lambda x: barriers.call_barrier(x / 2), x)

    compiled = jax.jit(barriers.as_one_function(halve)).lower(jnp.full(4, 8.0)).compile()
    assert barriers.one_function_works() and "xla_cpu_small_call" in compiled.as_text()
    close(compiled(jnp.full(4, 8.0)), 1)


def test_without_that_mark_jaxepi_says_that_it_is_slower(monkeypatch, caplog):
    monkeypatch.setattr(barriers, "_IS_TESTED", True)
    monkeypatch.setitem(sys.modules, "jax.experimental.scheduling_groups", None)
    assert not barriers.one_function_works.__wrapped__() and "slower" in caplog.text


def test_a_jaxpr_can_be_run_again_equation_by_equation():
    """With each kind of equation that has parameters of its own making."""

    def function(x):
        looped = jax.lax.fori_loop(0, 3, lambda _, y: y * x, x)
        return jax.lax.cond(x > 0, jax.nn.softplus, jnp.cos, looped) + jax.nn.relu(x) + jnp.interp(x, *np.eye(2)[::-1])

    traced = jax.make_jaxpr(function)(0.7)
    [again] = interpret(traced.jaxpr, traced.consts, [0.7], lambda equation, xs: apply(equation, *xs), lambda x: x)
    close(again, function(0.7), 1e-6)
