"""Expansions around the steady state, and their moments."""
