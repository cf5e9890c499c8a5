"""The regions of a regime map, which tell more apart than the variable `regime` does."""

import re

import numpy as np
import xarray as xr

from jaxepi.categories import Regime, Stability
from jaxepi.figures import style
from jaxepi.figures.grids import category
from jaxepi.results.regimes import without_attractor

_MOST_FACES = 12
"""Patterns of states at 0 that get a colour of their own."""


def regions(result: xr.Dataset, prefix: str = "", dim: str = "equilibrium") -> xr.DataArray:
    """From whichever of the variables with this `prefix` the result has. `dim` runs along their equilibria."""
    regime = result[prefix + "regime"].load()
    status = None if prefix else result["status"].load()

    def loaded(name: str) -> xr.DataArray | None:
        if prefix + name not in result:
            return None
        array = result[prefix + name].load()
        return array if dim in array.dims else array.expand_dims(dim)

    stability, oscillatory = loaded("stability"), loaded("oscillatory")
    numbered = any(re.fullmatch(r"equilibrium_\d+", word) for word in regime.attrs["flag_meanings"].split())
    states = {
        name: array for name in result.attrs["states"].split() if numbered and (array := loaded(name)) is not None
    }
    masks = _by_zeros(regime, states, dim) if states else {}
    codes = category(regime, status, **masks, **without_attractor(regime, stability, oscillatory))
    if stability is None:
        return codes
    return _by_determinacy(codes, regime >= Regime.MULTIPLE, (stability == Stability.INDETERMINATE).any(dim))


def _by_zeros(regime: xr.DataArray, states: dict[str, xr.DataArray], dim: str) -> dict[str, xr.DataArray]:
    """A number says nothing of an equilibrium, and one branch may have several. Which states are 0 there does."""
    words = regime.attrs["flag_meanings"].split()
    zeros, known = np.zeros((*regime.shape, len(states)), bool), np.zeros(regime.shape, bool)
    for k, state in enumerate(states.values()):
        is_zero = (state == 0).all([other for other in state.dims if other not in (dim, *regime.dims)])
        for name in state[dim].values:
            attracts = regime.values == words.index(name)
            zeros[..., k] |= attracts & is_zero.sel({dim: name}).transpose(*regime.dims).values
            known |= attracts
    if not zeros.any():
        return {}
    faces, counts = np.unique(zeros[known], axis=0, return_counts=True)
    common = sorted(faces[np.argsort(-counts)[:_MOST_FACES]], key=np.count_nonzero)
    return {
        style.ZERO_STATES + ",".join(np.array(list(states))[face]): regime.copy(
            data=known & (zeros == face).all(axis=-1)
        )
        for face in common
    }


def _by_determinacy(codes: xr.DataArray, attracts: xr.DataArray, indeterminate: xr.DataArray) -> xr.DataArray:
    if not (attracts & indeterminate).any():
        return codes
    words = codes.attrs["flag_meanings"].split()
    masks = {
        f"{words[code]}{style.QUALIFIED}{kind}": (codes == code) & own
        for code in np.unique(codes.values[attracts.transpose(*codes.dims).values])
        for kind, own in (("determinate", ~indeterminate), ("indeterminate", indeterminate))
    }
    return category(codes, None, **masks)
