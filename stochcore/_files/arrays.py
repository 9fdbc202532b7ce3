"""Named arrays with a JSON header, in a NumPy archive that holds no pickle."""

import json
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stochcore._errors import FormatError
from stochcore._files.text import drafts_of
from stochcore._limits import excess
from stochcore._types import Floats, Ints

_LARGEST_SAVED = 1e100  # a larger number in a file is damage; a higher limit would let products overflow

# All that the zip and NumPy readers have been seen to raise on a damaged file.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    ValueError,
    KeyError,
    EOFError,
    RuntimeError,
    OSError,
)


def save_arrays(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the archive whole or not at all. The header gets a list of the arrays, by which a loss of one shows."""
    text = np.frombuffer(json.dumps({**header, "members": sorted(arrays)}).encode(), np.uint8)
    # In NumPy 2.0, `savez` leaves its archive open if the disk is full.
    with drafts_of() as draft, draft(path).open("wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {"header": text, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load_arrays(path: Path, format: str, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays, with every checksum tested. Any version up to `version` can be read."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise FormatError(path, None, f"cannot be read: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            if excess(sum(member.file_size for member in archive.infolist()) / 8, "its arrays"):
                raise MemoryError
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name)) for name in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
    except MemoryError:
        raise FormatError(path, None, "its arrays would not fit in memory, or it is damaged") from None
    except _DAMAGE:
        raise FormatError(
            path, None, f"not a whole {format} file: it is damaged, cut short or of another kind"
        ) from None
    if not isinstance(header, dict) or header.get("format") != format:
        raise FormatError(path, None, f"not a {format} file")
    if header.get("version") not in range(1, version + 1):
        raise FormatError(path, None, f"this release cannot read version {header.get('version')!r} of {format}")
    if header.get("members") != sorted(arrays) or any(array.dtype.kind not in "iuf" for array in arrays.values()):
        raise FormatError(path, None, f"the {format} file is damaged: its arrays are not those that it lists")
    return header, arrays


class Saved:
    """Loaded arrays, each checked as it is taken. `what` says what they make up."""

    def __init__(self, path: Path, arrays: dict[str, Any], what: str) -> None:
        self._path, self.arrays, self._what = path, arrays, what

    def require(self, holds: Any) -> None:
        """Raise `FormatError` unless a condition on the arrays holds."""
        if not holds:
            raise FormatError(self._path, None, f"the {self._what} is damaged: its arrays do not fit the problem")

    def array(self, name: str, *shape: int | None, finite: bool = True) -> Floats:
        """A copy of an array, as floats. A length of None in `shape` allows any."""
        self.require(name in self.arrays and self.arrays[name].ndim == len(shape))
        found = np.array(self.arrays[name], float, order="C")
        self.require(all(want in (None, got) for want, got in zip(shape, found.shape, strict=True)))
        self.require((np.abs(found if finite else found[np.isfinite(found)]) < _LARGEST_SAVED).all())
        return found

    def number(self, name: str, least: float = 0.0, most: float = np.inf) -> float:
        self.require(least <= (found := float(self.array(name))) <= most)
        return found

    def indices(self, name: str, count: int) -> Ints:
        """A vector of whole numbers from 0 to below `count`."""
        found = self.array(name, None)
        self.require(((found >= 0) & (found < count)).all())
        return found.astype(np.int32)
