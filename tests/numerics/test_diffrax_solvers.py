"""`solver=`: the route through `diffeqsolve`, and the unrolled solvers held to it."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, close_with_gaps, words
from systems import DAYS, FLU, flu_by_scipy

import jaxepi
from jaxepi import Parameter
from jaxepi.analyses.declarations import solver_of
from jaxepi.numerics.ode.diffrax_solvers import DiffraxSolver, named_solvers
from jaxepi.numerics.ode.runge_kutta import Solver

# By its parameters it swings across a trigger, blows up at time 1, or leaves its domain at time 2.
FATES = jaxepi.Model(
    "fates",
    {"x": Parameter(1.0, "[-3, inf)"), "v": 0.0},
    {"spring": 1.0, "boom": 0.0, "drain": 0.0},
    lambda z, p: {"x": z.v + p.boom * z.x**2 - p.drain, "v": -p.spring * z.x},
)
CELLS = {"spring": [1, 0, 0], "boom": [0, 1, 0], "drain": [0, 0, 2]}


@pytest.mark.parametrize("name", ["dopri8", "dopri5", "tsit5"])
def test_an_unrolled_step_is_diffraxs_own(name, x64):
    def field(time, z):
        return (z[1] * jnp.cos(time), -z[0] * z[1])

    z, term = (jnp.array(0.7), jnp.array(1.3)), diffrax.ODETerm(lambda time, z, args: field(time, z))
    end, _, errors = Solver(name).step(field, 0.2, z, field(0.2, z), 0.5, z)
    method, times = named_solvers()[name], (jnp.array(0.2), jnp.array(0.7))
    theirs = method.step(term, *times, z, None, method.init(term, *times, z, None), False)
    close([end, errors], theirs[:2], 1e-6, 1e-15)


def test_both_routes_give_the_same_variables_and_statuses(monkeypatch):
    class Ours(diffrax.Tsit5):
        pass

    calls, diffeqsolve = [], diffrax.diffeqsolve
    monkeypatch.setattr(diffrax, "diffeqsolve", lambda *x, **y: calls.append(x[1]) or diffeqsolve(*x, **y))
    request = {"points": CELLS, "until": 20, "keep": ["x", "x_min", "v_max", "blowup_time", "exit_time", "reason"]}
    unrolled = jaxepi.simulate(FATES, solver=diffrax.Tsit5(), **request)
    assert not calls
    routed = jaxepi.simulate(FATES, solver=Ours(), **request)
    assert isinstance(calls[0], Ours) and words(routed.status) == ["ok", "diverged", "infeasible"]
    for name, expected in unrolled.data_vars.items():
        close_with_gaps(routed[name].where(routed[name] < 1e6), expected.where(expected < 1e6), 1e-7, 1e-7)
    close([routed.x_min[0], routed.blowup_time[1], routed.exit_time[2]], [-1, 1, 2], 1e-7)
    with pytest.raises(jaxepi.InputError, match="Pass it again"):
        jaxepi.run(routed, FATES)


@pytest.mark.parametrize(("solver", "rtol"), [(diffrax.Bosh3(), 1e-7), ("Euler", 1e-2), ("kencarp4", 1e-6)])
def test_explicit_fixed_and_implicit_methods_match_scipy(solver, rtol):
    d = jaxepi.simulate(FLU, times=DAYS, solver=solver, keep="I")
    assert words(d.status) == "ok"
    close(d.I, flu_by_scipy(1.5, 0.5)[1], rtol)


def test_solvers_are_told_apart_and_wrong_ones_refused():
    assert (
        solver_of("Bosh3")
        == solver_of(diffrax.Bosh3)
        == DiffraxSolver("bosh3", method=diffrax.Bosh3())
        != solver_of("heun")
    )
    assert np.isin(["heun", "impliciteuler", "kvaerno4", "sil3"], list(named_solvers())).all()
    for wrong, cause in (("bosh4", "Did you mean"), (3, "Diffrax solver"), (diffrax.ShARK(), "ordinary equation")):
        with pytest.raises(jaxepi.InputError, match=cause):
            solver_of(wrong)
