"""JSON whose every part knows its place, so that a mistake can be named."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stochcore._errors import FormatError
from stochcore._files.text import read_text
from stochcore._limits import MOST_NESTING

_STRING = rb'(?s)"(?:[^"\\]++|\\.?)*+(?:"|\Z)'
_NO_BRACKET = bytes(set(range(256)) - set(b"[]{}"))
_MOST_DIGITS = 4000  # of a whole number; the time to read one grows with the square of its length
_OVERFLOW = 1e300  # a whole number from this size on is taken for infinite, since it may not fit in a float
_INFINITE = 1e20  # the size from which solvers take a number for infinite
_QUOTED, _QUOTED_DIGITS = 40, 30  # how much of a wrong value, and of a wrong number, a message shows


def load_json(path: Path, text: str) -> Any:
    """Parse the text of a file. Repeated keys, deep nesting and very long numbers are refused."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value:
                raise FormatError(path, None, f"the key {key!r} is given twice in one object")
        return found

    marks = np.frombuffer(re.sub(_STRING, b"", text.encode(errors="replace")).translate(None, _NO_BRACKET), np.uint8)
    depths = np.cumsum((marks & 2).astype(np.int8) - 1, dtype=np.int32)  # only [ and { have that bit
    if depths.max(initial=0) > MOST_NESTING:
        raise FormatError(path, None, f"the JSON is too deep: it nests more than {MOST_NESTING} times")
    try:
        return json.loads(text, object_pairs_hook=unique, parse_int=_whole)
    except json.JSONDecodeError as error:
        raise FormatError(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except FormatError:
        raise
    except ValueError:
        raise FormatError(path, None, "a number in the JSON is too long") from None


def _whole(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise ValueError
    return int(digits)


def to_json(data: Any) -> str:
    """Strict JSON for data that may hold arrays. JSON has no infinity, so that becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            return plain(value.tolist())
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), allow_nan=False)


class JsonPart:
    """A value in a JSON file, with its place there. Asking it for the wrong type raises a `FormatError`."""

    def __init__(self, path: Path, value: Any, place: str = "") -> None:
        self.path, self.value, self._place = path, value, place

    @classmethod
    def read(cls, path: Path) -> JsonPart:
        return cls(path, load_json(path, read_text(path)))

    def error(self, cause: str) -> FormatError:
        return FormatError(self.path, None, f"{self._place or 'the top level'}: {cause}")

    def __contains__(self, key: str) -> bool:
        return key in self._of(dict, "an object")

    def __getitem__(self, key: str) -> JsonPart:
        if key not in self:
            raise self.error(f"there is no {key!r}")
        return self.get(key, None)

    def get(self, key: str, default: Any) -> JsonPart:
        return JsonPart(self.path, self._of(dict, "an object").get(key, default), f"{self._place}/{key}")

    def __iter__(self) -> Iterator[JsonPart]:
        return (JsonPart(self.path, item, f"{self._place}/{k}") for k, item in enumerate(self._of(list, "a list")))

    def items(self) -> list[tuple[str, JsonPart]]:
        return [(key, self[key]) for key in self._of(dict, "an object")]

    def text(self) -> str:
        return self._of(str, "a string")

    def number(self, infinite: bool = False) -> float:
        given = self._of(int | float, "a number")
        value = float(given) if not abs(given) >= _OVERFLOW else math.inf * (1 if given > 0 else -1)
        if isinstance(given, bool) or math.isnan(value) or (abs(value) >= _INFINITE and not infinite):
            raise self.error(f"expected a finite number, not {str(given)[:_QUOTED_DIGITS]}")
        return value

    def whole(self) -> int:
        return self._of(int, "a whole number")

    def _of(self, kind: Any, name: str) -> Any:
        if not isinstance(self.value, kind):
            raise self.error(f"expected {name}, not {json.dumps(self.value)[:_QUOTED]}")
        return self.value
