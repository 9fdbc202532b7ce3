"""Results as strict JSON."""

import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._errors import FormatError, InputError
from stochcore._files.document import JsonPart
from stochcore._problem.names import Values

FORMAT, VERSION = "stochcore-result", 1
_BOUNDS = ("objective", "lower", "upper")


def result_data(result: Any) -> dict[str, Any]:
    """A result's fields for JSON. An infinity is written as null, so `negative` lists the ones below zero."""
    data = {field.name: getattr(result, field.name) for field in fields(result)} | {"policy": None}
    data["history"] = [
        {name: getattr(step, name) for name in ("iteration", "lower", "upper", "seconds")} for step in result.history
    ]
    negative = [name for name in _BOUNDS if data[name] == -math.inf]
    return {"format": FORMAT, "version": VERSION, "gap": result.gap, **data, "negative": negative}


def read_fields(path: Path) -> dict[str, Any]:
    """The fields of a saved result, with each step of its history as a mapping."""
    top = JsonPart.read(path)
    if top.get("format", None).value != FORMAT:
        raise FormatError(path, None, f"not a {FORMAT} file")
    if top["version"].value != VERSION:
        raise FormatError(path, None, f"this release cannot read results of version {top['version'].value!r}")

    def bound(part: JsonPart, negative: bool) -> float:
        return (-math.inf if negative else math.inf) if part.value is None else part.number(infinite=True)

    def array(part: JsonPart) -> Any:
        try:
            values = _checks.real_array("it", part.value)
        except InputError as error:
            raise part.error(str(error)) from None
        return values if values.ndim else float(values)

    def step(part: JsonPart) -> dict[str, Any]:
        own = {"iteration": int(part["iteration"].number()), "seconds": part["seconds"].number()}
        return own | {name: bound(part[name], name == "lower") for name in ("lower", "upper")}

    negative, decided = [name.text() for name in top.get("negative", ["lower"])], top["x"].value is not None
    return {
        **{name: top[name].text() for name in ("status", "scope", "method", "message")},
        **{name: top[name].number() for name in ("confidence", "infeasibility", "seconds")},
        **{name: bound(top[name], name in negative) for name in _BOUNDS},
        "unseen": top.get("unseen", 0.0).number(),
        "seed": top["seed"].whole(),
        "iterations": top["iterations"].whole(),
        "x": np.atleast_1d(array(top["x"])) if decided else None,
        "first_stage": Values({name: array(part) for name, part in top["first_stage"].items()}) if decided else None,
        "history": [step(part) for part in top["history"]],
        "counters": {name: part.whole() for name, part in top["counters"].items()},
    }
