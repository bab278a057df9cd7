"""The policy of time iteration: each period is solved exactly, given fitted expectations."""
