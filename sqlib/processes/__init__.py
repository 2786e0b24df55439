"""Markov processes: their laws, sampling and fitting."""

from sqlib.processes.base import Process
from sqlib.processes.chain import MarkovChain
from sqlib.processes.scalar import AR1, GeometricBrownian
from sqlib.processes.simulated import StepProcess
from sqlib.processes.vector import VectorAR

__all__ = ["AR1", "GeometricBrownian", "MarkovChain", "Process", "StepProcess", "VectorAR"]
