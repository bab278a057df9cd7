"""The output of Dynare's stoch_simul, for any solution and beside the first-order one."""
