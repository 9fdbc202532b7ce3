"""From data to scenarios: reduction, trees, and fitted processes."""

from stochcore.scenarios._fitting import fit_autoregressive, fit_factor_model, fit_markov_chain
from stochcore.scenarios._reduction import Reduction, reduce
from stochcore.scenarios._sampling import learning_tree, sample_paths, sample_tree
from stochcore.scenarios._trees import BuiltTree, build_tree, filtration_distance

__all__ = [
    "BuiltTree",
    "Reduction",
    "build_tree",
    "filtration_distance",
    "fit_autoregressive",
    "fit_factor_model",
    "fit_markov_chain",
    "learning_tree",
    "reduce",
    "sample_paths",
    "sample_tree",
]
