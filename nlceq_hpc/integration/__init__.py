"""Take expectations over tomorrow's shocks, under a policy."""
