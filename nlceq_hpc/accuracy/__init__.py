"""Measure the errors of any policy."""
