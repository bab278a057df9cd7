"""Deterministic paths from any state."""
