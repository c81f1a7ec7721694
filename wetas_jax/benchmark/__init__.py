"""Measures training and prediction on this machine: python -m wetas_jax.benchmark."""
