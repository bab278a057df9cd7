"""Time iteration for a model small enough to be fitted and solved as one dense block."""
