"""A series for each block, in its own coordinates times a few that all blocks share."""
