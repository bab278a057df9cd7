"""What every method returns: policies to evaluate, simulate and store."""
