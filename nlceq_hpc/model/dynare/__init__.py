"""Read Dynare model files."""
