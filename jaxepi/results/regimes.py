"""The kinds of cell within one regime, which summaries count and figures colour."""

import xarray as xr

from jaxepi.categories import Regime, Stability

SPIRAL = "spiral"
"""Nothing attracts, and an unstable equilibrium has complex eigenvalues."""
MARGINAL = "marginal"
"""Nothing surely attracts, and an equilibrium is marginal."""
NONE_OR_MARGINAL = "none_or_marginal"
"""Nothing surely attracts, and the result has no `stability` to say more."""


def without_attractor(
    regime: xr.DataArray, stability: xr.DataArray | None, oscillatory: xr.DataArray | None
) -> dict[str, xr.DataArray]:
    """Masks that divide the regime `none`. Eigenvalues do not tell whether a spiral leads to a cycle or blows up."""
    none = regime == Regime.NONE
    if stability is None:
        return {NONE_OR_MARGINAL: none}
    others = [dim for dim in stability.dims if dim not in regime.dims]
    masks = {MARGINAL: none & (stability == Stability.MARGINAL).any(others)}
    if oscillatory is None:
        return masks
    return {SPIRAL: none & ~masks[MARGINAL] & ((stability == Stability.UNSTABLE) & oscillatory).any(others)} | masks
