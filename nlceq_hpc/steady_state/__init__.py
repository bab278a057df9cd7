"""Evaluate the equations and the exogenous laws, and find the steady state."""
