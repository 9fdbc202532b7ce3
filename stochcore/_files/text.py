"""The one place where a user's file becomes text, and text a file."""

import codecs
import contextlib
import csv
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from stochcore._errors import FormatError, InputError
from stochcore._limits import largest_text

QUOTED = 60
"""How many characters of a faulty line a message shows. More identify it better, but bury the cause."""

_BLOCK = 2**20  # bytes read at a time; more are quicker, but go further past the limit on a file's size
_GZIP_MARK = b"\x1f\x8b"


def read_text(path: Path, fallback: Callable[[bytes], str] = lambda raw: raw.decode("latin-1")) -> str:
    """The text of a plain or gzipped file, with every line ending as a newline.

    `fallback` decodes a file that is not Unicode.
    """
    try:
        with path.open("rb") as file:
            raw = _contents(path, file, os.fstat(file.fileno()).st_size)
        if raw.startswith(_GZIP_MARK):
            raw = _contents(path, gzip.GzipFile(fileobj=io.BytesIO(raw)))
        text = _decode(raw, fallback)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise FormatError(path, None, "the gzip data is damaged or cut short") from None
    except UnicodeDecodeError as error:
        raise FormatError(path, None, f"the file starts as {error.encoding} but is damaged or cut short") from None
    except OSError as error:
        raise FormatError(path, None, f"cannot be read: {error.strerror}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise FormatError(path, text.count("\n", 0, text.index("\0")) + 1, "not a text file: it holds a NUL byte")
    return text


def _contents(path: Path, file: io.BufferedIOBase, size: int = 0) -> bytes:
    """All bytes of a file that is not too large. A pipe or a gzip stream shows its size only as it is read."""
    most, parts = largest_text(), list[bytes]()
    while max(size, _BLOCK * (len(parts) - 1)) <= most:
        if not (part := file.read(_BLOCK)):
            return b"".join(parts)
        parts.append(part)
    raise FormatError(path, None, f"it holds over {most / 1e6:,.0f} MB, which is too much to read in this memory")


def _decode(raw: bytes, fallback: Callable[[bytes], str]) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    # Without a byte order mark, UTF-16 shows in its first two characters: both have a zero in the same byte.
    if len(raw) >= 4 and raw[0:4:2].count(0) + raw[1:4:2].count(0) == 2 and raw[0:4:2].count(0) != 1:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return fallback(raw.removeprefix(codecs.BOM_UTF8))


def write_texts(files: Mapping[Path, Iterable[str]]) -> None:
    """Write each file's lines."""
    with drafts_of() as draft:
        for path, lines in files.items():
            with draft(path).open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
                file.writelines(f"{line}\n" for line in lines)


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write rows as CSV. Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    marks = ("=", "+", "-", "@", "\t", "\r")
    with drafts_of() as draft, draft(path).open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        inert = ([f"'{x}" if isinstance(x, str) and x.startswith(marks) else x for x in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows(inert)


@contextlib.contextmanager
def drafts_of() -> Iterator[Callable[[Path], Path]]:
    """Yield a function that gives the temporary place at which to write a file.

    The files that are already there are replaced only once all the new ones are complete.
    """
    drafts: dict[Path, Path] = {}
    current = Path()

    def draft(path: Path) -> Path:
        nonlocal current
        (current := path).parent.mkdir(parents=True, exist_ok=True)
        if path.is_file() or not path.exists():  # a pipe or a device is written to, never replaced
            real = path.resolve()
            drafts[path] = real.with_name(f".{real.name}.{os.getpid()}.tmp")
        return drafts.get(path, path)

    try:
        yield draft
        for current, written in drafts.items():  # noqa: B007
            with written.open("rb+") as file:  # so that a crash of the machine cannot leave the name without the data
                os.fsync(file.fileno())
        for current, written in drafts.items():
            written.replace(current.resolve())
    except OSError as error:
        raise FormatError(current, None, f"cannot be written: {error.strerror}") from None
    finally:
        for written in drafts.values():
            with contextlib.suppress(OSError):
                written.unlink()


def check_writable(path: Path) -> None:
    """Raise now what writing would raise after the work is done."""
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if os.path.isdir(path):
        raise FormatError(path, None, "cannot be written: it is a folder")
    if not folder.is_dir() or not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise FormatError(path, None, f"cannot be written: {folder} is not a writable folder, or the file is read-only")


def path_of(path: object) -> str:
    """Return the user's `path` as a string, if it is a usable one."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"expected a path, not {path!r}")
    if "\0" in os.fsdecode(path):
        raise InputError(f"the path {path!r} holds a NUL character")
    return os.fsdecode(path)
