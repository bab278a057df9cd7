"""Newton's method on a tile of points at a time, with its whole step on one tape."""
