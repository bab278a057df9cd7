"""Measure the errors of a policy that was solved by blocks, through its own expected terms."""
