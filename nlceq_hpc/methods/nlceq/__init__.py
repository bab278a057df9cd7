"""NLCEQ: deterministic paths at the nodes of a grid, and a fit to them."""
