"""The errors that jaxepi raises on purpose."""

import sys
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from itertools import islice


class InputError(ValueError):
    """A request, file or model that jaxepi cannot use. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(str(name).casefold(), by_folded, n=1)
    hint = f" Did you mean {by_folded[close[0]]!r}?" if close else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none."
    return InputError(f"Unknown {kind} {name!r}{' ' + where if where else ''}.{hint} {listing}")


def listed(names: Iterable[str], count: int, most: int) -> str:
    """The first few of `count` names, for a message. No others are taken from `names`."""
    return ", ".join(islice(names, most)) + f" and {count - most:,} more" * (count > most)


def refuse_traced(value: object, what: str) -> None:
    """A verb would take the bare number, and `jax.grad` would then give 0."""
    if (jax := sys.modules.get("jax")) and isinstance(value, jax.core.Tracer):
        raise InputError(
            f"{what} is traced by JAX, as under jit, vmap or grad, and must be a plain number. The functions that "
            "jaxepi.path_function and jaxepi.welfare_function return take traced parameters. For a grid, use wrt."
        )
    if isinstance(value, Mapping):
        for name, item in value.items():
            refuse_traced(item, f"{what} {name}")
    elif isinstance(value, list | tuple):
        for item in value:
            refuse_traced(item, what)
