"""Requests that are written down: in a sweep file, or in the attributes of a result."""

import os
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from jaxepi.errors import InputError, refuse_traced
from jaxepi.inputs.names import fold, resolve
from jaxepi.inputs.options import SHARED, Option, parse
from jaxepi.inputs.points import Points
from jaxepi.inputs.sweeps import read_sweep
from jaxepi.inputs.text import Document
from jaxepi.logs import log
from jaxepi.modelling.checks import recall
from jaxepi.modelling.model import Model
from jaxepi.models import NAMES
from jaxepi.requests.fits import stored_observations
from jaxepi.requests.study import Study
from jaxepi.results.attributes import recorded_parameters, recorded_request
from jaxepi.results.files import SUFFIXES, open_result
from jaxepi.results.locations import Location

Source = str | os.PathLike[str] | xr.Dataset


def read_request(
    source: Source,
    model: Model | str | None,
    overrides: Mapping[str, object],
    verbs: Mapping[str, Mapping[str, Option]],
) -> tuple[Study, dict[str, object]]:
    """The study, and the options of its figure. `verbs` holds the options that each verb declares."""
    stored = None
    if isinstance(source, xr.Dataset) or Location.of(source).suffix in SUFFIXES:
        stored = source if isinstance(source, xr.Dataset) else open_result(source)
        entries = _stored_request(stored)
        model = model or model_of(stored)
        if model is None:
            name = stored.attrs["model"]
            raise InputError(f"This result is of the user's model {name!r}. Name it again, as --model file.py:name.")
    else:
        entries = read_sweep(Path(source), {*SHARED, *(name for options in verbs.values() for name in options)})
    verb = resolve(entries.pop("analysis"), verbs, "analysis")
    named, figure = entries.pop("model"), entries.pop("plot", {})
    if not isinstance(figure, dict):
        raise InputError("In a sweep file, [plot] is a table of figure options. Name the figure's file with --plot.")
    study = Study(verb, model or named, _overridden(entries, overrides), verbs)
    if stored is not None and study.attrs["model_fingerprint"] != stored.attrs["model_fingerprint"]:
        log.warning("The model, or the JAX that traced it, has changed since the result was computed.")
    return study, figure


def model_of(result: xr.Dataset) -> Model | str | None:
    """The model behind a result, if it is built in or this process knows it. No file is loaded."""
    if result.attrs.get("model_origin") == "built-in" and result.attrs["model"] in NAMES:
        return str(result.attrs["model"])
    return recall(result.attrs.get("model_fingerprint", ""))


def _overridden(entries: Mapping[str, object], overrides: Mapping[str, object]) -> dict[str, object]:
    """A parameter in an overriding `vary` or `fix` leaves whichever of the two it was in. The others stay."""
    given = {name: value for name, value in overrides.items() if value is not None}
    refuse_traced(given, "The option")
    tables = parse({key: given.pop(key, {}) for key in ("vary", "fix")}, SHARED, "run")
    for key, other in (("vary", "fix"), ("fix", "vary")):
        moved, replaced = ({fold(name): name for name in tables[side]} for side in (other, key))
        written = parse({key: entries.get(key, {})}, SHARED, "run")[key]
        staying = {replaced.get(fold(name), name): value for name, value in written.items() if fold(name) not in moved}
        given[key] = {**staying, **tables[key]}
    return {**entries, **given}


def _stored_request(result: xr.Dataset) -> Document:
    try:
        request = recorded_request(result)
        entries = {"model": request["model"], "analysis": request["analysis"], "seed": request["seed"]}
        entries |= {
            name: value for name, value in request["options"].items() if name in ("keep", "precision", "search")
        }
        entries |= {name: value for name, value in request["options"].items() if name not in SHARED}
        entries["vary"] = {name: result[name].values for name in request["vary"]}
        entries["fix"] = {**recorded_parameters(result), **request["fix"]}
        if names := request.get("points") or request.get("sample"):
            scenarios = result["scenario"].values.astype(object) if "scenario" in result.coords else None
            origin: dict[str, object] = {
                key: request[key] for key in ("points", "sample", "samples", "sampler", "labels") if key in request
            }
            columns, labels = (
                {name: result[name].values.reshape(-1) for name in own} for own in (names, request.get("labels", ()))
            )
            entries["points"] = Points(columns, scenarios, origin, labels)
        if "data" in entries:
            entries["data"] = stored_observations(result, entries["data"])
            entries["fix"] = {name: x for name, x in entries["fix"].items() if name not in entries["data"].parameters}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"This dataset holds no whole request of jaxepi: {error} is missing or damaged.") from error
    return entries
