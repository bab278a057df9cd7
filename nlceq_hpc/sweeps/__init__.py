"""Solve one job at many points of its parameters or settings, and tabulate the results."""
