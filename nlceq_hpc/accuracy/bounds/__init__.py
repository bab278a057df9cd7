"""Lower bounds on errors, and backward errors."""
