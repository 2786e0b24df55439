"""Distances between laws and between processes, and the article's bounds on them."""

from sqlib.approximation.distances.bounds import bound_terms, distance_bound
from sqlib.approximation.distances.laws import wasserstein
from sqlib.approximation.distances.nested import nested_distance, quantile_coupling

__all__ = ["bound_terms", "distance_bound", "nested_distance", "quantile_coupling", "wasserstein"]
