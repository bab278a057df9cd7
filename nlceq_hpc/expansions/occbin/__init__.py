"""Piecewise-linear paths through occasionally binding constraints."""
