"""Seeded quasi-random calibrations from ranges and distributions."""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxepi.errors import InputError
from jaxepi.inputs.axes import span
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import number, tidy

if TYPE_CHECKING:
    import numpy as np

MAX_SAMPLES = 1 << 24
_ARGUMENTS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean of the log", "sd of the log"),
    "beta": ("a", "b"),
    "triangular": ("low", "mode", "high"),
}


def distribution(value: Any, what: str) -> Any:
    """A range or 'name(arguments)' as canonical text. A frozen SciPy distribution stays as it is."""
    if hasattr(value, "ppf"):
        return value
    match = re.fullmatch(r"(\w+)\s*\((.*)\)", tidy(value)) if isinstance(value, str) else None
    if not match:
        return "uniform({!r}, {!r})".format(*span(value, what))
    name = resolve(match[1], _ARGUMENTS, "distribution", f"for {what}")
    arguments = [number(item, f"Each argument of {what}") for item in match[2].split(",")]
    if len(arguments) != len(_ARGUMENTS[name]):
        raise InputError(f"{what} must be {name}({', '.join(_ARGUMENTS[name])}), with decimal points; got {value!r}.")
    return f"{name}({', '.join(map(repr, arguments))})"


def describe_distribution(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"scipy.stats.{value.dist.name}{value.args}{value.kwds or ''}" if hasattr(value, "dist") else repr(value)


def _frozen(value: Any) -> Any:
    import numpy as np
    from scipy import stats

    if not isinstance(value, str):
        return value
    name, _, rest = value.partition("(")
    x = np.array(rest[:-1].split(","), float)
    return {
        "uniform": lambda: stats.uniform(x[0], x[1] - x[0]),
        "loguniform": lambda: stats.loguniform(*x),
        "normal": lambda: stats.norm(*x),
        "lognormal": lambda: stats.lognorm(x[1], scale=np.exp(x[0])),
        "beta": lambda: stats.beta(*x),
        "triangular": lambda: stats.triang((x[1] - x[0]) / (x[2] - x[0]), x[0], x[2] - x[0]),
    }[name]()


def draw(distributions: Mapping[str, Any], count: int, seed: int, sampler: str = "sobol") -> dict[str, "np.ndarray"]:
    import numpy as np
    from scipy.stats import qmc

    if count > MAX_SAMPLES:
        raise InputError(f"{count:,} samples are past the limit of {MAX_SAMPLES:,}.")
    engine = (qmc.Sobol if sampler == "sobol" else qmc.LatinHypercube)(len(distributions), rng=seed)
    columns = {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "The balance properties")
        # A quantile of exactly 0 would be minus infinity.
        quantiles = np.maximum(engine.random(count), 2.0**-40)
        for (name, value), column in zip(distributions.items(), quantiles.T, strict=True):
            columns[name] = np.asarray(_frozen(value).ppf(column), float)
            if not np.isfinite(columns[name]).all():
                raise InputError(
                    f"The distribution of {name!r}, {describe_distribution(value)}, has impossible arguments."
                )
    return columns
