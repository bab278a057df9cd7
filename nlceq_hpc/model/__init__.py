"""Declare a model, derive its first-order conditions, and check it."""
