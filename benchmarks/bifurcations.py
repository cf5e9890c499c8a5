"""The Hopf point of a user's model and its coefficient in 10,000 calibrations, against JaxCont under `vmap`.

Also what `cycles` costs where there is none.
"""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jaxcont
import numpy as np
from economies import ASYMPTOMATIC
from harness import begin, compiling, fastest, in_chunks, race, report
from statuses import BOXES, SAMPLES

import jaxepi
from jaxepi.modelling.checks import system_of

VARY = {"lockdown": np.linspace(0.06, 0.105, 100), "pi": np.linspace(0.5, 0.55, 100)}
CALM = {
    "asymptomatic": {"lockdown": (0, 0.1), "eta": (1, 3)},
    "predator_prey": {"beta": (2, 20), "kappa": (10, 20)},
}
SYSTEM = system_of(ASYMPTOMATIC)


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


def peer(cell):
    """JaxCont at its fastest: its continuation, Hopf solver and coefficient, for one `jit`."""
    branch = scan(cell)
    first = jnp.argmax((branch.eigenvalues.real > 0).sum(axis=1) > 1)
    z, eta, q1, q2, frequency, _ = jaxcont.hopf_point(
        field, branch.states[first], branch.params[first], cell, tol=1e-11
    )
    # In JaxCont's scaling the coefficient is MatCont's over twice the frequency.
    return eta, 2 * jnp.abs(frequency) * jaxcont.lyapunov_coefficient(field, z, eta, q1, q2, frequency, cell)


def without_a_cycle(model, label, box):
    drawn = jaxepi.cycles(model, sample=box, samples=SAMPLES, progress=False)
    has_none = (jaxepi.words(drawn.status) == "no_solution").values
    cells = {"points": {name: drawn[name].values[has_none] for name in box}, "progress": False}
    times = race(partial(jaxepi.cycles, model, **cells), partial(jaxepi.simulate, model, **cells), rounds=2)
    search, path = (1e3 * x / has_none.sum() for x in times)
    report(
        f"cycles of {model} where there is none, {label}", f"{search:.1f} ms a cell, {search / path:.1f} paths", "10"
    )


def main():
    begin("Bifurcations: the Hopf point of asymptomatic along eta, in 100 x 100 calibrations")
    jax.config.update("jax_enable_x64", True)
    ours = partial(
        jaxepi.bifurcations, ASYMPTOMATIC, along={"eta": (1, 9)}, vary=VARY, equilibria=["endemic"], progress=False
    )
    report("compiling", f"{compiling(ours):.1f} s")
    cells = jnp.asarray(np.stack(np.meshgrid(*VARY.values(), indexing="ij"), axis=-1).reshape(-1, 2)[::39][:256])
    mapped = jax.jit(jax.vmap(peer))
    # LAPACK's calls for a batch take all cores by themselves, and hang if every thread of XLA's is waiting for one.
    peers = {chunk: in_chunks(mapped, cells, chunk, None if chunk <= 4 else 1) for chunk in (1, 4, 64, 256)}
    found, theirs = ours().isel(event=0), np.column_stack(peers[1]())
    for name, column in zip(("eta", "lyapunov"), theirs.T, strict=True):
        report(
            f"greatest relative difference in {name}",
            f"{np.abs(found[name].values.ravel()[::39][:256] / column - 1).max():.0e}",
        )
    chunk, best = fastest(peers)
    own, other = race(ours, best, rounds=3)
    own, other = own / 10_000, other / len(cells)
    report("jaxepi", f"{own * 1e6:.0f} µs a calibration")
    report(f"JaxCont's parts under vmap, in chunks of {chunk}", f"{other * 1e6:.0f} µs, jaxepi {other / own:.1f} times")
    for model, calm in CALM.items():
        without_a_cycle(model, "in a wide box", BOXES[model])
        without_a_cycle(model, "among easy paths", calm)


if __name__ == "__main__":
    main()
