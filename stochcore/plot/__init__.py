"""Pictures of results. They need matplotlib: `pip install 'stochcore[plot]'`.

Each function draws on `ax`, or else on a new figure, and returns the axes.
"""

from stochcore.plot._outcomes import cells, distribution, fan, tree
from stochcore.plot._results import bounds, frontier, performance_profile

__all__ = ["bounds", "cells", "distribution", "fan", "frontier", "performance_profile", "tree"]
