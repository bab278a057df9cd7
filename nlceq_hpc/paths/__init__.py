"""Steady states and deterministic paths."""
