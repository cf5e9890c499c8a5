"""The published planners' problems, against IPOPT's optima and Pontryagin's conditions."""

import numpy as np
import pytest
from matplotlib.text import Text
from scipy.integrate import solve_ivp
from support import ROOT, close, words

import jaxepi

RATE = (0.05 + 1 / 1.5) / 365


def hamiltonian_slopes(levels):
    """Of each day's integral of the planner's Hamiltonian in that day's lockdown, with the costates by hand."""

    def field(t, z, L):
        new = 0.2 * (1 - L / 2) ** 2 * z[0] * z[1]
        return -new, new - z[1] / 18

    def costates(t, y, L, path):
        (S, I), (for_S, for_I, _), weight, spread = path(t), y, np.exp(-RATE * t), 0.2 * (1 - L / 2) ** 2
        by_S = -weight * L / 365 + (for_I - for_S) * spread * I
        by_I = -weight * (L / 365 + 20 / 18 * (0.01 + 0.1 * I)) + (for_I - for_S) * spread * S - for_I / 18
        return -by_S, -by_I, weight * (S + I) / 365 + (for_I - for_S) * 0.2 * (1 - L / 2) * S * I

    spans, paths, z = [*((k, k + 1) for k in range(365)), (365, 2000)], [], [0.97, 0.01]
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-16}
    for span, L in zip(spans, levels, strict=True):
        paths.append(solve_ivp(field, span, z, args=(L,), dense_output=True, **options).sol)
        z = paths[-1](span[1])
    slopes, y = [], np.zeros(3)
    for span, L, path in reversed(list(zip(spans, levels, paths, strict=True))):
        y = solve_ivp(costates, span[::-1], [*y[:2], 0], args=(L, path), **options).y[:, -1]
        slopes.insert(0, y[2])
    return np.array(slopes)


@pytest.mark.slow
def test_the_daily_lockdown_is_ipopts_and_meets_pontryagins_conditions():
    d = jaxepi.run(ROOT / "sweeps" / "planner-daily-lockdown.toml")
    close([d.welfare, d.constant_welfare, d.baseline_welfare], [-0.2990119085, -0.3606677662, -0.3725998741], 0, 2e-10)
    assert np.flatnonzero(d.lockdown.values)[[0, -1]].tolist() == [16, 132] and words(d.status) == "ok"
    close([d.path_optimal.max(), d.constant_lockdown], [0.1535, 0.2038884], 1e-3)

    slopes, bounds = hamiltonian_slopes(d.lockdown.values), np.array(words(d.lockdown_bound))
    assert np.abs(slopes[bounds == "none"]).max() < 1e-9
    assert (slopes[bounds == "lower"] < 0).all() and (slopes[bounds == "upper"] > 0).all() and "upper" in bounds

    figure = jaxepi.plot(d)
    assert {"doing nothing", "best constant policy"} <= {text.get_text() for text in figure.findobj(Text)}
    assert max(d[f"path_{rival}"][-1] for rival in ("optimal", "constant", "baseline")) < 1e-3


@pytest.mark.slow
def test_without_congestion_there_is_no_lockdown():
    d = jaxepi.run(ROOT / "sweeps" / "planner-daily-lockdown.toml", diagram=False, fix={"kappa": 0})
    assert (d.lockdown == 0).all() and words(d.status) == "ok"
    close([d.welfare, d.gain], [-0.17185556, 0], 0, 2e-8)


@pytest.mark.slow
def test_without_discounting_the_last_piece_stays_open():
    request = {"diagram": False, "fix": {"vaccine_rate": 0}, "vary": {"interest": [0, 1e-7]}}
    d = jaxepi.run(ROOT / "sweeps" / "planner-daily-lockdown.toml", **request)
    close([d.baseline_welfare[0], d.welfare[0]], [-0.4087303924, d.welfare[1]], 1e-7)
    assert words(d.status) == ["ok", "ok"] and (d.lockdown[:, -1] == 0).all() and d.gain[0] > 0.06


@pytest.mark.slow
def test_a_lockdown_by_age_is_ipopts_with_and_without_a_cap_on_deaths():
    d = jaxepi.tune(
        f"{ROOT}/examples/targeted_lockdown.py:model",
        policy={"common": (0, 0.7), "lockdown[old]": (0, 1)},
        pieces=range(0, 78, 6),
        limits={"D_final": 1},
        points={"chi": [35, 0, 0, 0], "limit_D_final": [1, 0.001, 0.000999, 0.001001]},
        scan=3,
    )
    close(d.welfare[:2], [-0.19126183, -0.174094964], 0, 5e-9)
    close(d.D_final[:2], [0.0025687, 0.001], 0, 1e-7)
    close(d.shadow_price_D_final[:2], [0, (d.welfare[3] - d.welfare[2]) / 2e-6], 1e-4)
