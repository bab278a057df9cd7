"""Read the files of numbers that a Dynare file names, or that Dynare left. None is ever run."""
