"""Global solutions of large dynamic economic models."""
