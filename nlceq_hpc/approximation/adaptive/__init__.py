"""Grids that add nodes where the error is largest."""
