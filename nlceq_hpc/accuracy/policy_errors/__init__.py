"""Estimate how far each variable is from the true solution with risk."""
