"""Sweep files: a request in TOML."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path

from jaxepi.errors import InputError
from jaxepi.inputs.names import fold, resolve_keys
from jaxepi.inputs.text import Document, decode, read_bytes

_MAX_BYTES = 10_000_000
"""Of a sweep file."""
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\xa0": " ", "−": "-"})
"""What a word processor puts in place of plain characters."""
_BARE_KEY = re.compile(r"^(\s*)([^\W\d]\w*(?:\[[^\]\"\n]*\])?)(\s*=)", re.MULTILINE)
"""A key without quotes, at the start of a line."""


def read_sweep(path: Path, options: Collection[str]) -> Document:
    """`model`, `analysis`, `plot` and the `options`, which may stand at the top or under [options]."""
    text = decode(read_bytes(path, _MAX_BYTES, "sweep file"), path, is_greek=_has_greek_key)
    entries = _parse(text, path)
    where = f"in {path}"
    top = resolve_keys(entries, dict.fromkeys(("model", "analysis", "options", "plot", *options)), "key", where)
    inner = top.pop("options", {})
    if not isinstance(inner, dict):
        raise InputError(f"options must be a table, [options], {where}.")
    for name, value in resolve_keys(inner, dict.fromkeys(options), "option", where).items():
        if name in top:
            raise InputError(f"The option {name!r} is given twice {where}.")
        top[name] = value
    for required in ("model", "analysis"):
        if not isinstance(top.get(required), str):
            raise InputError(f'{path} needs a line {required} = "..." before its first table.')
    # Files that a sweep names lie beside it, wherever it is run from.
    if re.search(r"\.py(:\s*\w+)?$", top["model"].strip()):
        top["model"] = str(path.parent / top["model"].strip())
    for name in ("points", "data", "sample", "uncertain"):
        if (
            isinstance(given := top.get(name), str)
            and "://" not in given
            and (name in ("points", "data") or "=" not in given)
        ):
            top[name] = str(path.parent / Path(given).expanduser())
    if isinstance(rows := top.get("where"), dict):
        top["where"] = {name: tuple(x) if _is_pair_of_dates(x) else x for name, x in rows.items()}
    return top


def _is_pair_of_dates(value: object) -> bool:
    """TOML has no tuples, and nobody fits two days."""
    return isinstance(value, list) and len(value) == 2 and all(re.match(r"\d{4}-W?\d\d", str(x)) for x in value)


def _has_greek_key(text: str) -> bool:
    return any(len(key) <= 2 and not key.isascii() and fold(key).isascii() for key in re.findall(r'(\w+)"?\s*=', text))


def _parse(text: str, path: Path) -> Document:
    # TOML wants quotes round a Greek key or an element of an array, and straight ones.
    mended = _BARE_KEY.sub(r'\1"\2"\3', text)
    failure = ""
    for attempt in (text, mended, _BARE_KEY.sub(r'\1"\2"\3', text.translate(_TYPOGRAPHY))):
        try:
            entries = tomllib.loads(attempt)
        except tomllib.TOMLDecodeError as error:
            failure = str(error)
        except RecursionError:
            raise InputError(f"{path} is nested too deeply for a sweep file.") from None
        else:
            _check_lists(attempt, path)
            return entries
    lines = text.split("\n")
    line = lines[int(match[1]) - 1].strip() if (match := re.search(r"line (\d+)", failure)) else ""
    hint = " Write numbers with a decimal point." if re.search(r"\d,\d", line) else ""
    hint = ' Put a percentage in quotes, as in "10%".' if "%" in line else hint
    raise InputError(f"{path} is not valid TOML: {failure}{f' in {line[:80]!r}' if line else ''}.{hint}")


def _check_lists(text: str, path: Path) -> None:
    """[0,1, 0,2] is valid TOML, and four numbers where two were meant."""
    for number, line in enumerate(text.split("\n"), 1):
        for items in re.findall(r"\[([0-9,\s+-]+)\]", line.partition("#")[0]):
            if re.search(r"\d,\d", items) and re.search(r",\s+[\d+-]", items):
                raise InputError(f"{path}, line {number}: [{items[:60]}] seems to have decimal commas. Use points.")
