"""Sums of products of one-dimensional functions, and their compiled evaluation."""
