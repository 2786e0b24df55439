"""Coverings, smoothed quantization, its refinement, and distances between processes."""

from sqlib.approximation.distances import (
    bound_terms,
    distance_bound,
    nested_distance,
    quantile_coupling,
    wasserstein,
)
from sqlib.approximation.quantization import quantize
from sqlib.approximation.refinement import calibrate, refine
from sqlib.approximation.smoothed import Approximation

__all__ = [
    "Approximation",
    "bound_terms",
    "calibrate",
    "distance_bound",
    "nested_distance",
    "quantile_coupling",
    "quantize",
    "refine",
    "wasserstein",
]
