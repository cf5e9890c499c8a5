"""Maps that are warm-started from a coarse grid hold every root that a polynomial has."""

import numpy as np
import pytest
import xarray as xr
from support import close, close_with_gaps, slow_unless, words
from systems import counts

import jaxepi


def island(p):
    return ((p["a"] - p["a0"]) ** 2 + (p["b"] - p["b0"]) ** 2) / p["radius"] ** 2 - 1


def field(z, p):
    """A cusp's folds round x = 0, and an isola at x = 4."""
    return {"x": (p.a + p.b * z.y - z.x**3) * ((z.y - 4) ** 2 + island(p)), "y": z.x - z.y}


ISOLA = jaxepi.Model(
    "isola", {"x": 0.5, "y": 0.5}, {"a": 0.0, "b": 1.0, "a0": 0.0, "b0": 0.0, "radius": 0.1}, field, max_equilibria=5
)


def real_roots(d, fixed):
    a, b = (x.values.ravel() for x in xr.broadcast(d.a, d.b))
    companions = np.tile(np.eye(3, k=-1), (len(a), 1, 1))
    companions[:, 0, 1], companions[:, 0, 2] = b, a
    pair = 4 + np.sqrt(-island({"a": a, "b": b, **fixed}) + 0j)[:, None] * [1, -1]
    values = np.hstack([np.linalg.eigvals(companions), pair])
    return np.sort(np.where(values.imag == 0, values.real, np.nan))


@pytest.mark.parametrize("seed", slow_unless(lambda seed: seed == 0, range(4)))
@pytest.mark.optimised
def test_every_root_of_a_map_with_folds_and_an_isola_is_found(seed):
    random = np.random.default_rng(seed)
    fixed = {"a0": random.uniform(-0.9, 0.9), "b0": random.uniform(-0.9, 1.9), "radius": [0.3, 0.1, 0.03, 0.05][seed]}
    request = {"vary": {"a": np.linspace(-1, 1, 100), "b": np.linspace(-1, 2, 101)}}
    if seed == 3:
        request = {"sample": {"a": (-1, 1), "b": (-1, 2)}, "samples": 8192}
    d = jaxepi.stability(ISOLA, **request, fix=fixed, keep=["x"])
    exact = real_roots(d, fixed)
    assert (d.status == 1).all() and (exact > 3).any()
    close_with_gaps(d.x.values.reshape(-1, 5), exact, 1e-9, 1e-12)


@pytest.mark.optimised
def test_chunks_change_no_bit_and_the_full_search_finds_the_same():
    request = {"vary": {"a": np.linspace(-1, 1, 40), "b": np.linspace(-1, 2, 41)}, "fix": {"radius": 0.2}}
    whole = jaxepi.stability(ISOLA, **request)
    xr.testing.assert_identical(jaxepi.stability(ISOLA, **request, chunk=37), whole)
    xr.testing.assert_allclose(jaxepi.stability(ISOLA, **request, search="full"), whole, rtol=1e-9, atol=1e-12)


def test_two_strains_keep_their_names_and_a_sliver_of_coexistence_is_found():
    def strains(z, p):
        healthy = 1 - z.A - z.B
        return {"A": z.A * (p.a * healthy - 1 - 0.01 * z.A), "B": z.B * (p.b * healthy - 1 - 0.01 * z.B)}

    model = jaxepi.Model(
        "strains", counts(A=0.01, B=0.01), {"a": 2.0, "b": 2.0}, strains, infected=("A", "B"), max_equilibria=4
    )
    d = jaxepi.stability(model, vary={"a": np.linspace(0.5, 4, 150), "b": np.linspace(0.5, 3, 151)})
    a, b = (x.values for x in xr.broadcast(d.a, d.b))
    alone = [np.where(x > 1, (x - 1) / (x + 0.01), np.nan) for x in (a, b)]
    close_with_gaps([d.A.sel(equilibrium="endemic"), d.B.sel(equilibrium="endemic_2")], alone)
    together = (b * (1 - alone[0]) > 1) & (a * (1 - alone[1]) > 1)
    assert 0 < together.mean() < 0.01 and ((np.array(words(d.regime)) == "endemic_3") == together).all()


def test_the_most_infected_equilibrium_of_a_backward_bifurcation_is_endemic():
    def treated(z, p):
        return {"I": z.I * (p.beta * (1 - z.I) - 1 - p.care / (1 + 20 * z.I))}

    model = jaxepi.Model("care", counts(I=0.01), {"beta": 2.0, "care": 1.0}, treated, infected="I", max_equilibria=3)
    d = jaxepi.stability(model, vary={"beta": np.linspace(0.51, 3, 200), "care": np.linspace(0, 1.5, 100)})
    beta, care = (x.values for x in xr.broadcast(d.beta, d.care))
    middle = (19 * beta - 20) / (40 * beta)
    with np.errstate(invalid="ignore"):
        exact = middle + np.sqrt(middle**2 + (beta - 1 - care) / (20 * beta)) * np.array([1, -1])[:, None, None]
    close_with_gaps(d.I[..., 1:].transpose("equilibrium", ...), np.where(exact > 1e-12, exact, np.nan), 1e-7)
    assert ((np.array(words(d.regime)) == "multiple") == (exact[1] > 0)).all()


def test_a_host_that_may_die_out_has_two_disease_free_states():
    def hosts(z, p):
        return {"S": z.S * (1 - z.S) - p.beta * z.S * z.I, "I": z.I * (p.beta * z.S - 1)}

    model = jaxepi.Model("hosts", counts(S=0.9, I=0.1), {"beta": 2.0}, hosts, infected="I", max_equilibria=2)
    d = jaxepi.stability(model)
    assert d.equilibrium.values.tolist() == ["disease_free", "endemic", "disease_free_2"]
    close(d.S, [1, 0.5, 0])
