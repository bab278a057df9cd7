"""Declare a model, derive its first-order conditions, and check it."""

# These teach pickle and NumPy how to treat this package's classes, and give a model `with_values`.
from nlceq_hpc.model import encoding, new_values, numpy_calls  # noqa: F401
