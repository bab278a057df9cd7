"""Judge any solution."""
