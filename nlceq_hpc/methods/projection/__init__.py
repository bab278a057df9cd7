"""Projection: polynomials whose residuals meet a weighted condition."""
