import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import MODELS, THRESHOLD, close, close_with_gaps, draw, mismatch, roots, words

import jaxepi
from jaxepi.modelling.checks import check_closed_forms, system_of

HOPF_ETA = 3.8829904279
RANGES = {
    "predator_prey": {"beta": (1, 40), "kappa": (0.2, 15), "theta": (0.5, 2), "saturation": (0, 2)},
    "altruism": {"lockdown": (0, 1), "R0": (0.5, 4), "m": (0, 0.1), "n": (0, 0.1)},
    "altruism_growth": {"lockdown": (0, 0.95), "R0": (0.5, 4), "epsilon": (0.2, 3)},
    "asymptomatic": {"lockdown": (0, 0.3), "eta": (0, 8), "epsilon": (0.3, 3), "pi": (0, 1)},
    "feedback": {"gamma": (0, 8), "a": (0, 0.95), "tau": (0, 0.9), "theta": (0.1, 0.9)},
}


def test_asymptomatic_matches_the_reference_values():
    d = jaxepi.stability("asymptomatic", vary={"lockdown": [0.1, 0.2], "eta": [3.8, HOPF_ETA, 3.9]})
    endemic = d.sel(equilibrium="endemic", lockdown=0.1, eta=3.8)
    close([endemic[x] for x in "klci"], [3.49268096034, 0.829085438412, 0.916981459659, 0.0984924466497])
    close(roots(endemic), [0.0259667968227, *(-0.00140900983292 + s * 0.0463615966571j for s in (1, -1))])
    free = d.sel(equilibrium="disease_free", lockdown=0.2, eta=HOPF_ETA)
    close(
        [free.k, free.c, *free.eigenvalue_real],
        [1.09735835038, 0.734822362656, 0.333280148103, -0.0402037215153, -0.152169482293],
    )
    close(d.eradication_lockdown, 0.119245032681)
    assert words(d.regime.sel(eta=[3.8, 3.9])) == [["endemic", "none"], ["disease_free", "disease_free"]]
    assert words(endemic.stability) == "stable" and endemic.n_unstable == 1 and endemic.oscillatory


def test_two_disease_free_states_appear_in_a_fold():
    d = jaxepi.stability("asymptomatic", vary={"lockdown": 0.11808764859 + np.array([-1e-9, 1e-9]), "eta": [HOPF_ETA]})
    assert d.exists.squeeze().values.tolist() == [[True, False, False], [True, True, True]]


@pytest.mark.parametrize("name", MODELS)
def test_random_calibrations_agree_with_lapack(name, x64):
    model, points = jaxepi.get_model(name), draw(400, **RANGES[name])
    system, d = system_of(model), jaxepi.stability(name, points=points)
    check_closed_forms(system)

    def linearised(z, own):
        p = {**model.defaults, **own}
        return jnp.stack(system.residual(tuple(z), p)), jax.jacfwd(lambda z: jnp.stack(system.advance(tuple(z), p)))(z)

    linearised, attracting = jax.jit(jax.vmap(linearised)), np.zeros(400, int)
    for equilibrium in model.equilibria:
        own = d.sel(equilibrium=equilibrium)
        states, exists = np.column_stack([own[state] for state in model.states]), own.exists.values
        residuals, matrices = (np.asarray(x)[exists] for x in linearised(states, points))
        assert exists.any() and np.isnan(states[~exists]).all()
        assert (np.abs(residuals) < 1e-11 * (1 + np.abs(states[exists]).max(axis=1, keepdims=True) ** 2)).all()
        exact = np.linalg.eigvals(matrices)
        assert max(mismatch(a, b) / np.abs(b).max() for a, b in zip(roots(own)[exists], exact, strict=True)) < 1e-10
        unstable = (np.abs(exact) > 1 if model.is_map else exact.real > 0).sum(axis=1)
        assert (own.n_unstable[exists] == unstable).all()
        attracting[exists] += unstable <= len(model.jump)
    assert ((np.array(words(d.regime)) == "none") == (attracting == 0)).all()


def test_round_off_decides_no_class():
    d = jaxepi.stability("altruism", vary={"lockdown": THRESHOLD + np.array([-1e-10, -1e-16, 0, 1e-16, 1e-10])})
    assert words(d.stability.sel(equilibrium="disease_free")) == ["unstable", *["marginal"] * 3, "stable"]
    assert words(d.stability.sel(equilibrium="endemic")) == ["stable", *["absent"] * 4]
    d = jaxepi.stability("predator_prey", vary={"beta": 348 / 13 + np.array([-1e-8, 0, 1e-8])})
    assert words(d.stability.sel(equilibrium="endemic")) == ["stable", "marginal", "unstable"]
    d = jaxepi.stability("feedback", vary={"gamma": [4 - 1e-9, 4, 4 + 1e-9]})
    assert words(d.stability.squeeze()) == ["stable", "marginal", "unstable"]


def linear_model(n, is_map):
    names = [f"z{k}" for k in range(n)]

    def equations(z, p):
        return {name: sum(p[f"a{i}{j}"] * z[other] for j, other in enumerate(names)) for i, name in enumerate(names)}

    return jaxepi.Model(
        "linear",
        dict.fromkeys(names, 1.0),
        {f"a{i}{j}": 1.0 for i, j in itertools.product(range(n), repeat=2)},
        **{"step" if is_map else "field": equations},
        equilibria={"origin": lambda p: dict.fromkeys(names, 0.0)},
    )


def analyse(matrices, is_map=False):
    n = matrices.shape[-1]
    points = {f"a{i}{j}": matrices[:, i, j] for i, j in itertools.product(range(n), repeat=2)}
    return jaxepi.stability(linear_model(n, is_map), points=points).sel(equilibrium="origin")


@pytest.mark.parametrize(("n", "is_map"), [(2, False), (3, False), (4, False), (3, True), (4, True), (5, False)])
def test_hard_spectra_agree_with_lapack(n, is_map):
    random = np.random.default_rng(n)
    rotations = np.linalg.qr(random.normal(size=(300, n, n)))[0]
    centre = float(is_map)

    def with_eigenvalues(values):
        return rotations * values[:, None] @ rotations.swapaxes(1, 2)

    ordinary = random.normal(size=(2000, n, n))
    spread = (
        np.triu(random.normal(size=(300, n, n)), 1)
        + np.eye(n) * (random.choice([-1, 1], (300, n)) * 10 ** random.uniform(-7, 7, (300, n)))[:, None]
    )
    double, neutral = random.normal(size=(300, n)), random.normal(size=(300, n))
    double[:, 1], neutral[:, 0] = double[:, 0], centre
    matrices = np.concatenate(
        [ordinary, ordinary[:300] * 1e-30, with_eigenvalues(double), spread, with_eigenvalues(neutral)]
    )
    d, exact = analyse(matrices, is_map), np.linalg.eigvals(matrices)
    assert max(mismatch(a, b) / np.abs(b).max() for a, b in zip(roots(d), exact, strict=True)) < 1e-10
    close(np.sort(d.eigenvalue_real[2600:2900]), np.sort(np.diagonal(spread, axis1=1, axis2=2)))
    assert not d.oscillatory[2300:2600].any()
    assert (d.n_unstable[:2900] == (np.abs(exact) > 1 if is_map else exact.real > 0).sum(axis=1)[:2900]).all()
    assert set(words(d.stability[2900:])) == {"marginal"} and "marginal" not in words(d.stability[:2900])


def test_a_jordan_block_is_marginal_at_zero_and_stable_elsewhere():
    block = np.array([[3.0, -1.0], [9.0, -3.0]]) / 7
    d = analyse(np.array([block, block - np.eye(2)]))
    assert words(d.stability) == ["marginal", "stable"] and not d.oscillatory.any()


def test_comparative_statics_match_finite_differences():
    h = 1e-6
    d = jaxepi.stability("asymptomatic", vary={"lockdown": [0.125 - h, 0.125, 0.125 + h, 0.1]}, wrt=["lockdown"])
    for name in ("c", "h", "k", "R0"):
        close_with_gaps(d[f"d{name}_dlockdown"][1], (d[name][2] - d[name][0]) / (2 * h), 1e-6)
    assert np.isfinite(d.dmu_dlockdown[1, 1:]).all()
    close(0.1 * (d.di_dlockdown / d.i)[3, 0], -4.68436488684)


def test_the_regime_counts_equilibria_that_are_not_reported():
    d = jaxepi.stability("altruism", vary={"lockdown": [0.1, 0.9]}, equilibria=["endemic"])
    assert words(d.regime) == ["endemic", "disease_free"] and d.equilibrium.values.tolist() == ["endemic"]


def test_float32_redoes_what_it_cannot_decide():
    vary = {"beta": np.append(np.linspace(2, 40, 200), 348 / 13 + np.array([-1e-8, 0, 1e-8]))}
    single, double = (jaxepi.stability("predator_prey", vary=vary, precision=p) for p in ("float32", "float64"))
    assert single.attrs["precision"] == "float32" and single.y.dtype == "float32"
    assert words(single.stability) == words(double.stability) and words(single.regime) == words(double.regime)
    close_with_gaps(roots(single), roots(double), 1e-3)
