"""Results as strict JSON."""

import json
import math
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from stochcore._errors import FormatError
from stochcore._formats.text import write_texts
from stochcore._problem.result import Result

FORMAT, VERSION = "stochcore-result", 1


def to_json(data: Any) -> str:
    """JSON has no infinity, so it becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            return plain(value.tolist())
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), allow_nan=False)


def result_data(result: Result) -> dict[str, Any]:
    data = {field.name: getattr(result, field.name) for field in fields(result)} | {"policy": None}
    data["history"] = [
        {name: getattr(step, name) for name in ("iteration", "lower", "upper", "seconds")} for step in result.history
    ]
    return {"format": FORMAT, "version": VERSION, "gap": result.gap, **data}


def save_result(result: Result, path: Path) -> None:
    write_texts({path: [to_json(result_data(result))]})


def check_writable(path: Path) -> None:
    """Raise now what `save_result` would raise after the work is done."""
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if os.path.isdir(path):
        raise FormatError(path, None, "cannot be written: it is a folder")
    if not folder.is_dir() or not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise FormatError(path, None, f"cannot be written: {folder} is not a writable folder, or the file is read-only")
