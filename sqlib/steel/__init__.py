"""The article's case study: a steel company that plans production and buys emission allowances."""

from sqlib.steel.exact import Optimum, optimum
from sqlib.steel.instance import Instance, load
from sqlib.steel.problem import approximate, floors, model, solve

__all__ = ["Instance", "Optimum", "approximate", "floors", "load", "model", "optimum", "solve"]
