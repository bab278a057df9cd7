"""Evaluate any expressions at many points, with nothing to compile."""
