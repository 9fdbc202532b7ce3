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

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    ValueError,
    KeyError,
    EOFError,
    RuntimeError,
    MemoryError,
    OSError,
)


def save_arrays(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with drafts_of() as draft, draft(path).open("wb") as file:
        np.savez(
            file, header=np.frombuffer(json.dumps({**header, "members": sorted(arrays)}).encode(), np.uint8), **arrays
        )


def load_arrays(path: Path, format: str, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Every member's checksum is tested."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise FormatError(path, None, f"cannot be read: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name)) for name in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
    except _DAMAGE:
        raise FormatError(
            path, None, f"not a whole {format} file: it is damaged, cut short or of another kind"
        ) from None
    if not isinstance(header, dict) or header.get("format") != format:
        raise FormatError(path, None, f"not a {format} file")
    if header.get("version") != version:
        raise FormatError(path, None, f"this release cannot read version {header.get('version')!r} of {format}")
    if header.get("members") != sorted(arrays) or any(array.dtype.kind not in "iuf" for array in arrays.values()):
        raise FormatError(path, None, f"the {format} file is damaged: its arrays are not those that it lists")
    return header, arrays
