"""Coverings, smoothed quantization, its refinement, and distances between processes."""

from sqlib.approximation.quantization import quantize
from sqlib.approximation.refinement import calibrate, refine
from sqlib.approximation.smoothed import Approximation

__all__ = ["Approximation", "calibrate", "quantize", "refine"]
