"""Time iteration: the stochastic solution, by expectations on the end-of-period state."""
