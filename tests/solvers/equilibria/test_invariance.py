"""However a random compartment model is written, it has the equilibria, roots and verdicts of its closed forms."""

import jax
import numpy as np
import pytest
from support import close, mismatch, roots, slow_unless, words
from systems import Compartments, N

import jaxepi

R0 = np.append(np.geomspace(0.2, 12, 299), 1.0)
FORMS = {
    "plain": lambda size: {},
    "rescaled": lambda size: {"units": np.where(np.arange(size) == 1, 1e7, 1) / np.where(np.arange(size) == 0, 1e7, 1)},
    "in other time": lambda size: {"tempo": 1e-6},
    "reordered": lambda size: {"order": np.random.default_rng(0).permutation(size).tolist()},
    "eliminated": lambda size: {"eliminated": True},
    "in arrays": lambda size: {"as_array": True},
    "closed": lambda size: {"closed": True},
}


def check(seed, form):
    exact = Compartments.random(seed)
    options = FORMS[form](exact.size)
    model, read = exact.written(**options)
    d, tempo = jaxepi.stability(model, vary={"R0": R0}), options.get("tempo", 1.0)
    assert set(words(d.status)) == {"ok"} and d.equilibrium.values.tolist() == ["disease_free", "endemic"]
    assert (d.exists.values == np.column_stack([R0 > 0, R0 > 1])).all()
    close(d.reproduction_number, R0)
    assert words(d.stability[-1]) == ["marginal", "absent"]

    with jax.enable_x64(True):
        states = np.stack(jax.vmap(exact.equilibria)(R0), axis=1)
        matrices = np.asarray(jax.vmap(jax.vmap(jax.jacfwd(exact.field), (0, None)))(states, R0))
    exists = d.exists.values[:-1]
    close(read(d)[:-1][exists], states[:-1][exists], 1e-8, 1e-12 * N)
    # On the level, the first state is what the others leave of the total.
    spectra = np.linalg.eigvals(matrices[:-1, :, 1:, 1:] - matrices[:-1, :, 1:, :1])[exists]
    ours = roots(d)[:-1][exists] / tempo
    assert max(mismatch(a[: len(b)], b) / np.abs(b).max() for a, b in zip(ours, spectra, strict=True)) < 1e-8
    assert (ours[:, spectra.shape[1] :] == 0).all()
    assert (d.n_unstable.values[:-1][exists] == (spectra.real > 0).sum(axis=1)).all()


@pytest.mark.parametrize(
    ("seed", "form"), slow_unless(lambda seed, form: form in ("rescaled", "closed"), enumerate(FORMS))
)
def test_the_form_of_a_model_changes_no_answer(seed, form):
    check(seed, form)
