"""Risk measures, stage models, Markov SDDP, policies and their evaluation."""

from sqlib.optimization.risk import Expectation, MeanCVaR

__all__ = ["Expectation", "MeanCVaR"]
