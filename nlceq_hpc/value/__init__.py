"""A planner's value under any policy."""
