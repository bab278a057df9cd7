"""Grids whose nodes are fixed in advance."""
