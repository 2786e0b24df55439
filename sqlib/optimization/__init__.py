"""Risk measures, stage models, Markov SDDP, policies and their evaluation."""

from sqlib.optimization.evaluation import Evaluation, evaluate
from sqlib.optimization.extensive import ExtensiveSolution, solve_extensive
from sqlib.optimization.model import Model, Stage, State
from sqlib.optimization.noise import Discrete
from sqlib.optimization.policy import Policy, load_policy
from sqlib.optimization.risk import Expectation, MeanCVaR
from sqlib.optimization.training import solve

__all__ = [
    "Discrete",
    "Evaluation",
    "Expectation",
    "ExtensiveSolution",
    "MeanCVaR",
    "Model",
    "Policy",
    "Stage",
    "State",
    "evaluate",
    "load_policy",
    "solve",
    "solve_extensive",
]
