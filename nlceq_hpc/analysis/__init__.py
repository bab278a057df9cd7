"""What a policy implies: simulations, the long run and responses, as tables of named columns."""
