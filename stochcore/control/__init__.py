"""Policies that are rules: simulating and tuning them, Markov decision processes, and controlled diffusions."""

from stochcore.control._basis import ChebyshevBasis
from stochcore.control._diffusion import Diffusion, DiffusionSolution, sample_states, solve_diffusion
from stochcore.control._mdp import MDP, MDPSolution, Surrogate, evaluate_policy, solve_mdp, surrogate, tune_surrogate
from stochcore.control._rules import BuyAndHold, FixedMix, Momentum, Overlay, Trigger
from stochcore.control._simulator import Past, Performance, Positions, Statistic, simulate
from stochcore.control._tuning import Tuning, tune

__all__ = [
    "MDP",
    "BuyAndHold",
    "ChebyshevBasis",
    "Diffusion",
    "DiffusionSolution",
    "FixedMix",
    "MDPSolution",
    "Momentum",
    "Overlay",
    "Past",
    "Performance",
    "Positions",
    "Statistic",
    "Surrogate",
    "Trigger",
    "Tuning",
    "evaluate_policy",
    "sample_states",
    "simulate",
    "solve_diffusion",
    "solve_mdp",
    "surrogate",
    "tune",
    "tune_surrogate",
]
