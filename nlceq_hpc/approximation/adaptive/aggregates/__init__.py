"""Regression on a few sums of the states, for wide models."""
