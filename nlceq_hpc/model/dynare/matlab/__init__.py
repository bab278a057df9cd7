"""The MATLAB lines of a Dynare file."""
