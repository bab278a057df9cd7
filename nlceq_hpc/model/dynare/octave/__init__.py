"""Run a Dynare file's MATLAB code in GNU Octave, and keep the numbers that it gives."""
