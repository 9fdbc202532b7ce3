"""The package's exceptions and its warning."""

import os
import sys
import warnings


class StochcoreError(Exception):
    """The base of every error that stochcore raises on purpose."""


class InputError(StochcoreError, ValueError):
    """An argument or a piece of problem data is not valid."""


class FormatError(InputError):
    """A file is missing or cannot be understood. `path`, `line` (or None) and `cause` say where and why."""

    def __init__(self, path: str | os.PathLike[str], line: int | None, cause: str) -> None:
        super().__init__(os.fspath(path), line, cause)
        self.path = os.fspath(path)
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


class NotApplicableError(StochcoreError):
    """The method or function cannot handle this kind or size of problem."""


class SolverError(StochcoreError):
    """A linear or integer program could not be solved reliably by any route."""


class StageError(StochcoreError):
    """A policy has reached a stage that has no solution. The message names the stage, the outcome and the state."""


class MissingExtraError(StochcoreError, ImportError):
    """An optional package is not installed. The message says how to install it."""


class StochcoreWarning(UserWarning):
    """The input was accepted, but may not mean what was intended."""


def warn(message: str) -> None:
    """Issue a warning that points at the caller's own code."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StochcoreWarning, stacklevel=level)
