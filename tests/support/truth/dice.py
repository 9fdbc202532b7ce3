"""The random choices that the families and the restatements make."""

import math
import random
from fractions import Fraction

from support.truth.statement import Table

# Probabilities are multiples of one over this, unless they are equal or binomial. So no outcome is rare.
PROBABILITY_PARTS = 20
# The share of penalties that are large, and the most powers of ten by which one exceeds an ordinary price.
LARGE_PENALTY_SHARE, PENALTY_DIGITS = 0.3, 9


class Dice(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def one_of(self, *values):
        return self.choice(values)

    def penalty(self, ordinary):
        return ordinary * 10 ** self.randint(2, PENALTY_DIGITS) if self.chance(LARGE_PENALTY_SHARE) else ordinary

    def probabilities(self, count):
        """They are equal, binomial or arbitrary, and none is zero."""
        kind = self.one_of("equal", "binomial", "arbitrary", "arbitrary")
        if kind == "equal" or count > PROBABILITY_PARTS // 2:
            return (Fraction(1, count),) * count
        if kind == "binomial" and count <= 5:
            return binomial(count - 1, Fraction(self.randint(4, 6), 10))
        cuts = [0, *sorted(self.sample(range(1, PROBABILITY_PARTS), count - 1)), PROBABILITY_PARTS]
        return tuple(Fraction(cuts[k + 1] - cuts[k], PROBABILITY_PARTS) for k in range(count))

    def table(self, name, count, least, most):
        """A table of whole numbers. Half are evenly spaced, so that a law of SciPy can spell them too."""
        if 1 < count <= most - least + 1 and self.chance(0.5):
            step = self.randint(1, (most - least) // (count - 1))
            first = self.randint(least, most - step * (count - 1))
            values = [first + step * k for k in range(count)]
        else:
            values = [self.randint(least, most) for _ in range(count)]
        return Table((name,), tuple((value,) for value in values), self.probabilities(count))


def binomial(trials, p):
    return tuple(math.comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(trials + 1))
