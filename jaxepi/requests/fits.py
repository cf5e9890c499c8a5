"""What a later request takes from the result of a fit: its data to run it again, or its estimates to draw from."""

import os
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np
import xarray as xr

from jaxepi.analyses.builder import AnalysisBuilder
from jaxepi.categories import Status
from jaxepi.errors import InputError
from jaxepi.inputs.data.observations import Observations
from jaxepi.inputs.names import candidates
from jaxepi.inputs.options import anything, by_name
from jaxepi.inputs.sampling import JointlyNormal
from jaxepi.inputs.text import Document
from jaxepi.logs import log
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.namespace import is_computed
from jaxepi.results.attributes import recorded_options, recorded_parameters, recorded_request
from jaxepi.results.files import open_result
from jaxepi.results.words import ACCOUNT, OBSERVED, REPLICATE, SINCE, dates_of


def stored_observations(result: xr.Dataset, described: Document) -> Observations:
    times, dim = result["time"].values, described["regions"]

    def by_series(name: str) -> np.ndarray:
        array = result[name].variable
        array = array.set_dims({**array.sizes, REPLICATE: array.sizes.get(REPLICATE, 1)})
        return array.transpose(..., "time", REPLICATE).values.reshape(-1, len(times), array.sizes[REPLICATE])

    values = {name: by_series(OBSERVED + name) for name in described["columns"]}
    since = (by_series(SINCE) if SINCE in result.coords else np.zeros_like(next(iter(values.values()))))[..., 0]
    fixed = recorded_parameters(result)
    parameters = {name: np.ravel(result[name] if dim else fixed[name]) for name in described["parameters"]}
    regions = np.ravel(result[dim].values).astype(object) if dim else None
    dates = None if (dated := dates_of(result)) is None else dated.values
    origin, unit, account = described["first_date"], described.get("unit", "days"), result.attrs.get(ACCOUNT, "")
    return Observations(times, values, since, regions, parameters, origin, unit, dates, account)


def with_fits_as_distributions(given: Mapping[str, object]) -> tuple[dict[str, object], dict[str, object]]:
    """The options with each fit in `sample` or `uncertain` spelt out, and the parameters that those fits held fixed."""
    options, fixed = dict(given), dict[str, object]()
    for option in ("sample", "uncertain"):
        written = given.get(option)
        parts = written if isinstance(written, list | tuple) else [written]
        if not any(map(_is_result, parts)):
            continue
        options[option] = distributions = dict[str, object]()
        for part in parts:
            if _is_result(part):
                result = part if isinstance(part, xr.Dataset) else open_result(part)
                part, fixed = _distributions(result, option), fixed | _held_fixed(result)
            for name, value in by_name(anything)(part, option).items():
                if distributions.setdefault(name, value) is not value:
                    raise InputError(f"The parameter {name!r} is given twice in {option}.")
    return options, fixed


def inherited(builder: AnalysisBuilder, fixed: Mapping[str, object]) -> dict[str, float | np.ndarray]:
    """Estimates hold only together with the values that their fit was given, so those replace the defaults."""
    known = {name: x for name, x in fixed.items() if split_element(name)[0] in builder.model.parameters}
    own = {candidates(name, builder.parameters)[0]: x for name, x in known.items()}
    values = {
        name: builder.parameters.checked_value(name, x) for name, x in own.items() if name not in builder.controlled
    }
    defaults = {name: builder.parameters[name].default for name in values if not is_computed(builder.model, (), name)}
    if changed := [name for name, x in values.items() if np.any(x != defaults.get(name))]:
        log.info(f"{', '.join(changed)}: as in the fit, unless this request sets them.")
    return {name: values[name] for name in changed}


def _is_result(value: object) -> TypeGuard[xr.Dataset | os.PathLike[str] | str]:
    return isinstance(value, xr.Dataset | os.PathLike) or (isinstance(value, str) and "=" not in value and "." in value)


def _held_fixed(result: xr.Dataset) -> dict[str, object]:
    request = recorded_request(result)
    parameters = recorded_parameters(result)
    names = [*request["fix"], *request["vary"], *request.get("points", ()), *request["options"]["data"]["parameters"]]
    names = [name for name in (*names, *request.get("sample", ())) if name not in request["options"]["estimate"]]
    if lost := [name for name in names if name not in result.coords and name not in parameters]:
        raise InputError(
            f"This fit has lost the value of {lost[0]!r} that it was made with. Select it without drop=True."
        )
    return {name: result[name].item() if name in result.coords else parameters[name] for name in names}


def _distributions(result: xr.Dataset, option: str) -> dict[str, JointlyNormal]:
    """Each estimate's part of their joint normal distribution."""
    if result.attrs.get("analysis") != "fit" or "status" not in result:
        raise InputError(f"{option} takes distributions by name, or the result of fit. This dataset is neither.")
    if dims := [str(dim) for dim, size in result["status"].sizes.items() if size > 1]:
        raise InputError(
            f"{option} takes one fit, and this result has one for each {dims[0]}. Choose with .sel({dims[0]}=...)."
        )
    result = result.squeeze(result["status"].dims)
    if result["status"] != Status.OK:
        raise InputError(
            f"The fit in {option} is {Status.words()[int(result['status'])]}, so there is nothing to draw from."
        )
    ranges = recorded_options(result)["estimate"]
    for name in ("correlation", *ranges, *(f"{name}_se" for name in ranges)):
        if name not in result:
            raise InputError(f"The fit in {option} lacks the variable {name!r}. Run it again without keep.")
    means, errors = (np.concatenate([np.ravel(result[name + suffix]) for name in ranges]) for suffix in ("", "_se"))
    bounds = [ranges[name] for name in ranges for _ in range(result[name].size)]
    names = result["estimate"].values.tolist()
    if lacking := [name for name, error in zip(names, errors, strict=True) if not np.isfinite(error)]:
        raise InputError(
            f"The fit in {option} has no standard error for {', '.join(lacking)}: the data do not identify it, or it "
            "lies at the end of its range. Fix it or widen that range, and fit again."
        )
    covariance = result["correlation"].values * errors[:, None] * errors[None]
    return {
        name: {"mean": float(mean), "covariance": dict(zip(names, row.tolist(), strict=True)), "within": list(within)}
        for name, mean, row, within in zip(names, means, covariance, bounds, strict=True)
    }
