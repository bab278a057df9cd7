"""The cases of benchmarks/peers.py, and the means to run and tabulate them."""
