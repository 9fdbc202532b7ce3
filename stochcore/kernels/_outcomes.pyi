from collections.abc import Sequence

from stochcore._types import Floats

class Tables:
    def __init__(
        self, values: Sequence[Floats], probabilities: Sequence[Floats], positions: Sequence[int], dimension: int
    ) -> None: ...
    def enumerate(self, start: int, outcomes: Floats, weights: Floats) -> None: ...
    def look_up(self, uniforms: Floats, outcomes: Floats) -> None: ...
