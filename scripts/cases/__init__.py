"""One module for each case of benchmark.py. Its `run` takes the parsed options."""
