"""Newton's method, compiled for the block structure of a system."""
