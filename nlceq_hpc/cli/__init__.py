"""Job files and commands."""
