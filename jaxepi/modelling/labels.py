"""Arrays that users give with labels: a dict, or an object of pandas or xarray. They are matched by label."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

from jaxepi.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr

    _Indexed: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray

_MOST_LISTED = 8
"""Labels in one message."""


def has_labels(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_labels, value))
    return isinstance(value, Mapping) or (_is_indexed(value) and getattr(value, "ndim", 0) > 0)


def _is_indexed(value: object) -> bool:
    return hasattr(value, "axes") or hasattr(value, "indexes")


def plain(label: object) -> object:
    return label.item() if hasattr(label, "item") else label


def _key(label: object) -> str:
    """A file has only text for keys, and a table may hold whole numbers as floats."""
    label = plain(label)
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def nested(value: object, dims: Sequence[str], what: str) -> object:
    """As a dict for each axis with labels, and a list for each without. Axes that are named follow `dims`."""
    if isinstance(value, Mapping):
        return _by_label(list(value), [nested(part, dims[1:], what) for part in value.values()], what)
    if isinstance(value, list | tuple):
        return [nested(part, dims[1:], what) for part in value]
    if not has_labels(value):
        return value
    values, names, indexes = _axes(cast("_Indexed", value), what)
    others = iter(k for k, name in enumerate(names) if name not in dims or names.count(name) > 1)
    if len(dims) == len(names):
        order = [names.index(dim) if names.count(dim) == 1 else next(others) for dim in dims]
        values, indexes = values.transpose(order), [indexes[k] for k in order]
    return _along(values.tolist(), indexes, what)


def _axes(value: "_Indexed", what: str) -> tuple["np.ndarray", list[Hashable], list["pd.Index | None"]]:
    """Its values, and the name and index of each axis. The index is None where it only counts from 0."""
    import pandas as pd

    if isinstance(value, pd.Series) and value.index.nlevels > 1:
        _by_label(value.index, value.index, what)
        value = value.to_xarray()
    if isinstance(value, pd.Series | pd.DataFrame):
        names, indexes = [index.name for index in value.axes], value.axes
    else:
        names, indexes = list(value.dims), [value.indexes.get(dim) for dim in value.dims]
    counting = [isinstance(x, pd.RangeIndex) and x.equals(pd.RangeIndex(len(x))) for x in indexes]
    return value.to_numpy(), names, [None if counts else x for x, counts in zip(indexes, counting, strict=True)]


def _along(values: object, indexes: list["pd.Index | None"], what: str) -> object:
    if not isinstance(values, list) or not indexes:
        return values
    parts = [_along(part, indexes[1:], what) for part in values]
    return parts if indexes[0] is None else _by_label(indexes[0], parts, what)


def _by_label(labels: Sequence[object], parts: Sequence[object], what: str) -> dict[str, object]:
    keys = [_key(label) for label in labels]
    if len(set(keys)) < len(keys):
        raise InputError(f"{what} has the label {Counter(keys).most_common(1)[0][0]!r} twice.")
    return dict(zip(keys, parts, strict=True))


def first_labels(tree: object) -> list[tuple[str, ...] | None]:
    """For each axis of a `nested` value, the labels of its first part that has any."""
    found: list[tuple[str, ...] | None] = []
    while isinstance(tree, dict | list) and tree:
        found.append(tuple(tree) if isinstance(tree, dict) else None)
        parts = list(tree.values() if isinstance(tree, dict) else tree)
        tree = next((part for part in parts if isinstance(part, dict)), parts[0])
    return found


def unlabelled(tree: object) -> object:
    """A `nested` value as lists, in its own order."""
    if not isinstance(tree, dict | list):
        return tree
    return [unlabelled(part) for part in (tree.values() if isinstance(tree, dict) else tree)]


def in_order(tree: object, labels: Mapping[str, Sequence[object]], what: str) -> object:
    """A `nested` value as lists, in the order of the `labels` of each of its dimensions."""
    if not isinstance(tree, dict | list):
        return tree
    if not labels:
        raise InputError(f"{what} has more dimensions than the model gives it.")
    (dim, own), *inner = labels.items()
    if isinstance(tree, dict):
        wanted = [_key(label) for label in own]
        if set(tree) != set(wanted):
            raise InputError(_mismatch(list(tree), wanted, dim, own, what))
        tree = [tree[key] for key in wanted]
    return [in_order(part, dict(inner), what) for part in tree]


def _mismatch(given: list[str], wanted: list[str], dim: str, own: Sequence[object], what: str) -> str:
    def listed(keys: list[str], others: list[str]) -> str:
        differing = [repr(key) for key in keys if key not in others]
        return ", ".join(differing[:_MOST_LISTED]) + ", ..." * (len(differing) > _MOST_LISTED)

    faults = [f"it {verb} {x}" for verb, x in (("has", listed(given, wanted)), ("lacks", listed(wanted, given))) if x]
    cure = f"Give the model coords for {dim!r}" if list(own) == [*range(len(own))] else "Relabel it"
    return (
        f"The labels of {what} are not those of the dimension {dim!r}: {', and '.join(faults)}. "
        f"{cure}, or pass a plain array to go by position."
    )
