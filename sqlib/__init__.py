"""Smoothed quantization and Markov SDDP for risk-averse multistage linear programs."""

from sqlib import plots  # noqa: F401
from sqlib.approximation import *  # noqa: F403
from sqlib.errors import Error, InfeasibleError, ModelError, UnboundedError  # noqa: F401
from sqlib.optimization import *  # noqa: F403
from sqlib.processes import *  # noqa: F403
