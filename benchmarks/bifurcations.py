"""The Hopf point of asymptomatic and its coefficient in 10,000 calibrations, against a loop over JaxCont."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jaxcont
import numpy as np
from harness import begin, compiling, race, report

import jaxepi
from jaxepi.modelling.checks import system_of

VARY = {"lockdown": np.linspace(0.06, 0.105, 100), "pi": np.linspace(0.5, 0.55, 100)}
SYSTEM = system_of(jaxepi.get_model("asymptomatic"))


def parameters(eta, cell):
    return {**SYSTEM.model.defaults, "eta": eta, "lockdown": cell[0], "pi": cell[1]}


def field(z, eta, cell):
    # JaxCont differentiates along complex vectors, which only the bare equations accept.
    states = SimpleNamespace(**dict(zip(SYSTEM.states, z, strict=True)))
    return jnp.stack(list(SYSTEM.model.field(states, SimpleNamespace(**parameters(eta, cell))).values()))


start = jax.jit(lambda cell: jnp.stack(SYSTEM.closed_form("endemic", parameters(1.0, cell))[0]))


def scan(cell):
    problem = jaxcont.bif_problem(field, u0=start(cell), p0=1.0, args=cell)
    return jaxcont.continuation(
        problem, p_span=(1.0, 9.0), settings=jaxcont.ContinuationPar(ds=0.1, max_steps=128)
    ).branch


@jax.jit
def peer(cell):
    """JaxCont at its fastest: its continuation, Hopf solver and coefficient, compiled together once."""
    branch = scan(cell)
    first = jnp.argmax((branch.eigenvalues.real > 0).sum(axis=1) > 1)
    z, eta, q1, q2, frequency, _ = jaxcont.hopf_point(
        field, branch.states[first], branch.params[first], cell, tol=1e-11
    )
    # In JaxCont's scaling the coefficient is MatCont's over twice the frequency.
    return eta, 2 * jnp.abs(frequency) * jaxcont.lyapunov_coefficient(field, z, eta, q1, q2, frequency, cell)


def as_documented(cell):
    problem = jaxcont.bif_problem(field, u0=start(cell), p0=1.0, args=cell)
    settings = jaxcont.ContinuationPar(ds=0.1, max_steps=128)
    return jaxcont.continuation(problem, p_span=(1.0, 9.0), settings=settings, events=[jaxcont.Hopf()]).events


def main():
    begin("Bifurcations: the Hopf point of asymptomatic along eta, in 100 x 100 calibrations")
    jax.config.update("jax_enable_x64", True)
    ours = partial(
        jaxepi.bifurcations, "asymptomatic", along={"eta": (1, 9)}, vary=VARY, equilibria=["endemic"], progress=False
    )
    report("compiling", f"{compiling(ours):.1f} s")
    cells = jnp.asarray(np.stack(np.meshgrid(*VARY.values(), indexing="ij"), axis=-1).reshape(-1, 2)[::250])
    found, theirs = ours().isel(event=0), np.array([peer(cell) for cell in cells])
    for name, column in zip(("eta", "lyapunov"), theirs.T, strict=True):
        report(
            f"greatest relative difference in {name}",
            f"{np.abs(found[name].values.ravel()[::250] / column - 1).max():.0e}",
        )
    own, compiled, usual = race(
        ours, lambda: [float(peer(cell)[1]) for cell in cells], lambda: as_documented(cells[0]), rounds=3
    )
    own, compiled = own / 10_000, compiled / len(cells)
    report("jaxepi", f"{own * 1e6:.0f} µs a calibration")
    report(
        "a loop over JaxCont, with its Hopf events",
        f"{usual * 1e3:.0f} ms, jaxepi {usual / own:,.0f} times as fast",
        "100",
    )
    report(
        "a loop over JaxCont's parts under one jit",
        f"{compiled * 1e3:.2f} ms, jaxepi {compiled / own:.0f} times as fast",
    )


if __name__ == "__main__":
    main()
