"""The base of dataclasses whose arrays cannot be changed."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse


class Frozen:
    """Marks a frozen dataclass's arrays read-only, and pickles its fields without any cached property."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            _freeze(value)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Frozen.__post_init__(self)


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    elif isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):
        for item in value:
            _freeze(item)
    elif sparse.issparse(value):
        value.sum_duplicates()
        _freeze((value.data, value.indices, value.indptr))
