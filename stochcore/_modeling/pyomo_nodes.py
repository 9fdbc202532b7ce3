"""The nodes of a tree of Pyomo scenarios: which variables their scenarios share, and how likely they are."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from stochcore._errors import InputError, warn
from stochcore._types import Floats

_SAME_PROBABILITY = 1e-4
"""Conditional probabilities that differ by less, such as 0.3333 and a third, are the same."""

_ROUNDED_PROBABILITY = 0.02
"""Those that differ by less may have been rounded, which gets a warning and no error."""

Name = tuple[str, int]
"""A listed variable's name, and how many earlier ones in the list have that name too, as copies in a bundle do."""


class _Listing(NamedTuple):
    """What one scenario lists at a node."""

    scenario: str
    names: list[Name]
    zeros: set[str]  # the variables that are fixed at 0
    stand_ins: list[str]  # those of them that only take the place of a variable that the scenario lacks


class Nodes:
    """Gives each variable that a node lists a key: its stage, and its place among that stage's columns.

    The scenarios of one node are matched by name. Different nodes of a stage decide apart, so they may list different
    variables. Those share columns too, which keeps a stage as small as its longest list.
    """

    def __init__(self) -> None:
        self._first: dict[str, tuple[_Listing, dict[Name, int]]] = {}  # by node: its first listing, and the places
        self._paths: dict[str, tuple[str, ...]] = {}
        self._columns: dict[int, list[tuple[Name, bool]]] = defaultdict(list)  # by stage: names and integrality
        self.unlisted: set[str] = set()  # the names of variables that some scenario decides in its last stage

    def keys(
        self, scenario: str, model: Any, path: tuple[str, ...], variables: Sequence[Any], stand_ins: Iterable[Any]
    ) -> list[Hashable]:
        """The keys of the variables that a scenario lists at the last node of `path`."""
        node, stage = path[-1], len(path) - 1
        if self._paths.setdefault(node, path) != path:
            raise InputError(
                f"the node {node!r} is reached by {self._paths[node]} and, in scenario {scenario!r}, by {path}; "
                "give each node of the tree a name of its own"
            )
        names = _numbered(_name_in(model, variable) for variable in variables)
        zeros = {name for (name, _), v in zip(names, variables, strict=True) if v.fixed and v.value == 0}
        absent = [_name_in(model, variable) for variable in stand_ins]
        listing = _Listing(scenario, names, zeros.union(absent), absent)
        if node not in self._first:
            self._first[node] = listing, self._places(stage, names, [v.is_integer() for v in variables])
        first, places = self._first[node]
        _refuse_stand_ins(node, first, listing)
        if places.keys() != set(names):
            self._require_renamed(node, model, first, listing)
            names = first.names
        return [(stage, places[name]) for name in names]

    def _places(self, stage: int, names: list[Name], integer: list[bool]) -> dict[Name, int]:
        """The columns of a new node's variables: those of the same name, or else any of the same type that are free."""
        columns, wanted = self._columns[stage], set(names)
        places = {name: place for place, (name, _) in enumerate(columns) if name in wanted}
        free: dict[bool, list[int]] = {False: [], True: []}
        for place, (name, kind) in reversed(list(enumerate(columns))):
            if name not in wanted:
                free[kind].append(place)
        for name, kind in zip(names, integer, strict=True):
            if name not in places:
                places[name] = free[kind].pop() if free[kind] else len(columns)
                if places[name] == len(columns):
                    columns.append((name, kind))
        return places

    def _require_renamed(self, node: str, model: Any, first: _Listing, own: _Listing) -> None:
        """Lists of different names go by position only if each scenario has its own names for the same variables."""
        both = f"the scenarios {first.scenario!r} and {own.scenario!r}"
        if len(first.names) != len(own.names):
            (name, _), *_ = sorted(set(first.names) ^ set(own.names))
            raise InputError(f"{both} list different numbers of variables at the node {node!r}: only one has {name!r}")
        shared = set(first.names) & set(own.names)
        for theirs, mine in zip(first.names, own.names, strict=True):
            if theirs != mine and (
                shared & {theirs, mine} or mine[0] in self.unlisted or model.find_component(theirs[0]) is not None
            ):
                raise InputError(
                    f"{both} list different variables at the node {node!r}: {theirs[0]!r} and {mine[0]!r}; "
                    "the scenarios of a node must list the same ones"
                )


def _name_in(model: Any, variable: Any) -> str:
    """A variable's name. In one of mpi-sppy's bundles, that is without the scenario's name in front."""
    block, _, rest = variable.name.partition(".")
    return rest if rest and block in getattr(model, "_ef_scenario_names", ()) else variable.name


def _numbered(names: Iterable[str]) -> list[Name]:
    seen, found = Counter[str](), []
    for name in names:
        found.append((name, seen[name]))
        seen[name] += 1
    return found


def _refuse_stand_ins(node: str, first: _Listing, second: _Listing) -> None:
    """mpi-sppy gives a stand-in probability 0 and does not tie others to it. Tying them would fix them all at 0."""
    for one, other in ((first, second), (second, first)):
        for name in one.stand_ins:
            if name not in other.zeros:
                raise InputError(
                    f"at the node {node!r}, scenario {one.scenario!r} lists {name!r} only as a stand-in that is fixed "
                    f"at 0, and {other.scenario!r} does not; variable probabilities, as in mpi-sppy's ADMM wrappers, "
                    "are not supported"
                )


def check_conditional_probabilities(
    paths: Sequence[tuple[str, ...]], stated: Sequence[Sequence[float | None]], probabilities: Floats
) -> None:
    """Compare each node's `cond_prob`, as each scenario states it, with what the scenarios' probabilities imply.

    mpi-sppy's extensive form uses only the latter, and its decompositions use both. If the values of siblings do not
    sum to 1, they are placeholders or belong to a larger tree, and so they get a warning and no error.
    """
    masses: dict[str, float] = defaultdict(float)
    children: dict[str, dict[str, float]] = defaultdict(dict)
    steps: dict[tuple[str, str, float], None] = {}
    for path, conditionals, probability in zip(paths, stated, probabilities.tolist(), strict=True):
        for node in path:
            masses[node] += probability
        for parent, node, given in zip(path, path[1:], conditionals[1:], strict=False):
            if given is not None:
                children[parent].setdefault(node, given)
                steps[parent, node, given] = None
    doubts = []
    for parent, node, given in steps:
        implied = masses[node] / masses[parent] if masses[parent] else given
        if abs(given - implied) > _SAME_PROBABILITY:
            cause = (
                f"the node {node!r} has cond_prob {given:.6g}, but the scenarios' probabilities give it {implied:.6g}"
            )
            complete = abs(sum(children[parent].values()) - 1) <= _ROUNDED_PROBABILITY
            if complete and abs(given - implied) > _ROUNDED_PROBABILITY:
                raise InputError(f"{cause}; set each scenario's _mpisppy_probability to that of its whole path")
            doubts.append(cause)
    if doubts:
        warn(f"{doubts[0]}; only the scenarios' probabilities are used")
