"""The welfare cost of following an inexact policy."""
