"""Seeded quasi-random calibrations from ranges and distributions."""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, TypedDict, runtime_checkable

from jaxepi.errors import InputError
from jaxepi.inputs.axes import span
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import number, tidy

if TYPE_CHECKING:
    import numpy as np
    from scipy.stats import rv_continuous

MAX_SAMPLES = 1 << 24
"""Points that one request may draw."""
_ARGUMENTS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean of the log", "sd of the log"),
    "beta": ("a", "b"),
    "triangular": ("low", "mode", "high"),
}
"""Of each distribution that can be named."""
_LEAST_QUANTILE = 2.0**-40
"""One of exactly 0 would be minus infinity."""


@runtime_checkable
class HasQuantiles(Protocol):
    """As SciPy's distributions have."""

    def ppf(self, probabilities: "np.ndarray", /) -> "np.ndarray": ...


@runtime_checkable
class _FrozenDistribution(Protocol):
    """One of SciPy's, with its arguments."""

    dist: "rv_continuous"
    args: tuple[float, ...]
    kwds: dict[str, float]


class JointlyNormal(TypedDict):
    """One parameter's part of a multivariate normal distribution, as a fit gives it."""

    mean: float
    covariance: dict[str, float]
    """With each parameter, by name."""
    within: list[float]
    """The range that it stays in."""


Distribution = str | HasQuantiles | JointlyNormal


def distribution(value: object, what: str) -> Distribution:
    """A range or 'name(arguments)' as canonical text. A SciPy distribution or a fit's stays as it is."""
    if isinstance(value, HasQuantiles):
        return value
    if isinstance(value, Mapping) and "covariance" in value:
        return _jointly_normal(value, what)
    match = re.fullmatch(r"(\w+)\s*\((.*)\)", tidy(value)) if isinstance(value, str) else None
    if not match:
        return "uniform({!r}, {!r})".format(*span(value, what))
    name = resolve(match[1], _ARGUMENTS, "distribution", f"for {what}")
    arguments = [number(item, f"Each argument of {what}") for item in match[2].split(",")]
    if len(arguments) != len(_ARGUMENTS[name]):
        raise InputError(f"{what} must be {name}({', '.join(_ARGUMENTS[name])}), with decimal points; got {value!r}.")
    return f"{name}({', '.join(map(repr, arguments))})"


def _jointly_normal(value: Mapping[str, object], what: str) -> JointlyNormal:
    if set(value) != {"mean", "covariance", "within"} or not isinstance(given := value["covariance"], Mapping):
        raise InputError(f"{what} must have a mean, a covariance by name, and a range to stay within.")
    covariance = {name: number(x, f"Each covariance of {what}") for name, x in given.items()}
    return {"mean": number(value["mean"], what), "covariance": covariance, "within": list(span(value["within"], what))}


def describe_distribution(value: Distribution) -> str | JointlyNormal:
    if isinstance(value, str | dict):
        return value
    if isinstance(value, _FrozenDistribution):
        return f"scipy.stats.{value.dist.name}{value.args}{value.kwds or ''}"
    return repr(value)


def _with_quantiles(value: str | HasQuantiles) -> HasQuantiles:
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


def draw_sample(
    distributions: Mapping[str, Distribution], count: int, seed: int, sampler: str = "sobol"
) -> dict[str, "np.ndarray"]:
    """Points at which a jointly normal parameter leaves its range are passed over."""
    import numpy as np

    if count > MAX_SAMPLES:
        raise InputError(f"{count:,} samples are past the limit of {MAX_SAMPLES:,}.")
    ranges = {name: value["within"] for name, value in distributions.items() if isinstance(value, dict)}
    tried = count
    while tried <= MAX_SAMPLES:
        columns, inside = _draw(distributions, tried, seed, sampler), np.ones(tried, bool)
        for name, (low, high) in ranges.items():
            inside &= (columns[name] > low) & (columns[name] < high)
        if inside.sum() >= count:
            return {name: values[inside][:count] for name, values in columns.items()}
        tried *= 2
    raise InputError(f"Too few draws of {', '.join(ranges)} lie within their ranges.")


def _draw(distributions: Mapping[str, Distribution], count: int, seed: int, sampler: str) -> dict[str, "np.ndarray"]:
    import numpy as np
    from scipy.stats import qmc

    engine = (qmc.Sobol if sampler == "sobol" else qmc.LatinHypercube)(len(distributions), rng=seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "The balance properties")
        quantiles = dict(zip(distributions, np.maximum(engine.random(count), _LEAST_QUANTILE).T, strict=True))
        joint = _correlated(
            {name: value for name, value in distributions.items() if isinstance(value, dict)}, quantiles
        )
        columns = {
            name: joint[name]
            if isinstance(value, dict)
            else np.asarray(_with_quantiles(value).ppf(quantiles[name]), float)
            for name, value in distributions.items()
        }
    for name, values in columns.items():
        if not np.isfinite(values).all():
            description = describe_distribution(distributions[name])
            raise InputError(f"The distribution of {name!r}, {description}, has impossible arguments.")
    return columns


def _correlated(parts: Mapping[str, JointlyNormal], quantiles: Mapping[str, "np.ndarray"]) -> dict[str, "np.ndarray"]:
    import numpy as np
    from scipy.special import ndtri

    if not parts:
        return {}
    try:
        factor = np.linalg.cholesky([[part["covariance"].get(name, 0.0) for name in parts] for part in parts.values()])
    except np.linalg.LinAlgError:
        raise InputError(f"The covariance of {', '.join(parts)} is not positive definite.") from None
    deviations = factor @ ndtri([quantiles[name] for name in parts])
    return {name: part["mean"] + own for (name, part), own in zip(parts.items(), deviations, strict=True)}
