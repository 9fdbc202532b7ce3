"""Reading the three files as one problem."""

from pathlib import Path

from stochcore._errors import FormatError, InputError, StochcoreError, warn
from stochcore._formats.smps.assembly import assemble
from stochcore._formats.smps.core_file import CoreFile
from stochcore._formats.smps.entries import Entries
from stochcore._formats.smps.locate import locate, split_name
from stochcore._formats.smps.randomness import Randomness
from stochcore._formats.smps.source import Source
from stochcore._formats.smps.stoch_file import StochFile
from stochcore._formats.smps.time_file import TimeFile
from stochcore._problem.problem import Problem


def read_smps(path: str, as_written: bool) -> Problem:
    sources = [Source(file) for file in locate(Path(path))]
    try:
        problem = _parse(sources, as_written)
    except FormatError:
        # Free format reads every fixed file too, unless a name has a blank in it.
        if not sources[0].has_blanks_in_names():
            raise
        for source in sources:
            source.fixed = True
        problem = _parse(sources, as_written)
    for source in sources:
        for message in source.warnings[:5]:
            warn(message)
    return problem


def _parse(sources: list[Source], as_written: bool) -> Problem:
    core_source, time_source, stoch_source = sources
    core = CoreFile(core_source)
    time = TimeFile(time_source, core)
    entries = Entries(stoch_source, core, time)
    stoch = StochFile(stoch_source, entries, time)
    randomness = Randomness(stoch_source, core, entries, stoch, list(time.names), as_written)
    program = assemble(core, time, randomness.process, randomness.settings)
    problem = Problem(program, core.name or split_name(core_source.path)[0], "max" if core.maximize else "min")
    for line, limit in stoch.limits:
        try:
            problem.with_limits(limit)
        except StochcoreError as error:
            raise stoch_source.error(str(error), line) from None
    try:
        return problem.with_limits(*(limit for _, limit in stoch.limits))
    except InputError as error:
        raise stoch_source.error(str(error), stoch.limits[-1][0]) from None
