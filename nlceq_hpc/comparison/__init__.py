"""Set several solutions of one model side by side."""
