"""Time iteration with features and algebra that follow the blocks of a wide model."""
