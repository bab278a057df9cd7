"""Declare a model, derive its first-order conditions, and check it."""

# These two teach pickle and NumPy how to treat this package's classes.
from nlceq_hpc.model import encoding, numpy_calls  # noqa: F401
