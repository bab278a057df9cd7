"""Time iteration: find the expectations that one step back in time returns unchanged."""
