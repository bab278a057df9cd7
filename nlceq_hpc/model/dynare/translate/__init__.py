"""Translate a parsed Dynare file into a `Model`."""
