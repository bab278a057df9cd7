"""Value function iteration, on a Markov chain for the shocks."""
