"""Recompute published tables and figures. Like the library, this knows particular models."""
