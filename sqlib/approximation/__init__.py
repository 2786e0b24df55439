"""Smoothed quantization."""
