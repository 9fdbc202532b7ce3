"""Finding the three files from whatever the user names."""

from pathlib import Path

from stochcore._errors import FormatError
from stochcore._files.text import read_text

SUFFIXES = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".sce")}
_FILES_SHOWN = 6  # how many candidates a message lists


def split_name(path: Path) -> tuple[str, str | None]:
    """A file's stem, and its role: "core", "time", "stoch", "list" or None."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    for role, suffixes in (*SUFFIXES.items(), ("list", (".smps",))):
        if plain.suffix.lower() in suffixes:
            return plain.stem, role
    return path.name, None


def locate(path: Path) -> list[Path]:
    """The core, time and stoch files."""
    try:
        if path.is_dir():
            return _in_folder(path)
        stem, role = split_name(path)
        if role == "list" and path.is_file():
            return _listed(path)
        if role is not None and path.is_file():
            return _siblings(path, stem, {role: path})
        if path.parent.is_dir() and any(split_name(file)[0] == path.name for file in _candidates(path.parent)):
            return _siblings(path, path.name, {})
        if path.exists():
            endings = ", ".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
            raise FormatError(path, None, f"not an SMPS file: the name must end in {endings} or .smps")
    except OSError as error:
        raise FormatError(path, None, f"cannot be read: {error.strerror}") from None
    raise FormatError(path, None, "no such file or folder, and no SMPS files with this stem")


def _candidates(folder: Path) -> list[Path]:
    files = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in files if split_name(file)[1] is not None and file.is_file())


def _in_folder(folder: Path) -> list[Path]:
    files = _candidates(folder)
    lists = [file for file in files if split_name(file)[1] == "list"]
    if len(lists) == 1 and sum(split_name(file)[1] == "stoch" for file in files) != 1:
        return _listed(lists[0])
    return [_only(folder, role, [file for file in files if split_name(file)[1] == role]) for role in SUFFIXES]


def _siblings(path: Path, stem: str, known: dict[str, Path]) -> list[Path]:
    """The files that share a stem. A stoch file may also be one of several that go with a single core."""
    files = _candidates(path.parent)
    own = [file for file in files if split_name(file)[0] == stem]
    own = own if len(own) >= 3 else [file for file in files if split_name(file)[0].lower() == stem.lower()]
    if not known and len(own) == 1 and split_name(own[0])[1] == "list":
        return _listed(own[0])
    if "stoch" in known and len(own) == 1:
        own = [file for file in files if stem.lower().startswith(split_name(file)[0].lower())]
    return [known.get(role) or _only(path, role, [f for f in own if split_name(f)[1] == role]) for role in SUFFIXES]


def _only(path: Path, role: str, files: list[Path]) -> Path:
    """The one file among the candidates for a role, or an error that says why there is none."""
    if not files:
        raise FormatError(path, None, f"no {role} file ({', '.join(SUFFIXES[role])}) goes with it")
    if role == "core" and len(files) > 1:  # a .mps beside a .cor is usually the extensive form
        files = [file for file in files if ".mps" not in file.name.lower()] or files
    if len(files) > 1:
        names = ", ".join(file.name for file in files[:_FILES_SHOWN])
        raise FormatError(path, None, f"more than one {role} file could be meant ({names}); name one, or a .smps list")
    return files[0]


def _listed(path: Path) -> list[Path]:
    """The three files that a `.smps` file lists. They go by their endings if those tell, and else by their order."""
    files = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip() and not line.startswith("*"):
            files.append(path.parent / line.strip())
            if not files[-1].is_file():
                raise FormatError(path, number, f"the listed file {line.strip()!r} does not exist")
    if len(files) != 3:
        raise FormatError(path, None, f"lists {len(files)} files, not a core, a time and a stoch file")
    by_role = {split_name(file)[1]: file for file in files}
    return [by_role[role] for role in SUFFIXES] if set(by_role) == set(SUFFIXES) else files
