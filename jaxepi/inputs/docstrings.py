"""What Python's `help` shows of a verb, made from the declarations of its options."""

import inspect
import textwrap
from collections.abc import Callable, Mapping

from jaxepi.inputs.options import SHARED, Option

SHARED_HEADING = "Options of every verb:"
"""It follows the verb's own arguments."""
_WIDTH = 110
"""Of a line, before `help` indents it."""


def document(verb: Callable[..., object], options: Mapping[str, Option]) -> None:
    """List the options in its docstring, ahead of the example, and leave their annotations out of its signature."""
    text, prompt, example = inspect.cleandoc(verb.__doc__ or "").partition("\n\n>>> ")
    verb.__doc__ = (
        f"{text}\n\nArgs:\n    model: A Model, the name of a built-in one, or file.py:name.\n{_listed(options)}\n\n"
        f"{SHARED_HEADING}\n{_listed(SHARED)}{prompt}{example}"
    )
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(verb).parameters.values()]
    vars(verb)["__signature__"] = inspect.Signature(bare)


def _listed(options: Mapping[str, Option]) -> str:
    lines = (f"    {name}: {option.description}" for name, option in options.items())
    return "\n".join(x if len(x) <= _WIDTH else textwrap.fill(x, _WIDTH, subsequent_indent=" " * 8) for x in lines)
