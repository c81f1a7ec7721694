"""Measures training and prediction on this machine. `options.MODULES` lists the benchmarks."""
