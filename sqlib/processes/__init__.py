"""Markov processes."""
