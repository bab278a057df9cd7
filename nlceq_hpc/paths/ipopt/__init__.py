"""Paths by IPOPT, and the checks that its answers must pass."""
