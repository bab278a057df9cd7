"""NLCEQ, and the methods that refine it or are compared with it."""
