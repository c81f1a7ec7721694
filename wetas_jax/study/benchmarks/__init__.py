"""Measures training and prediction on this machine. Each module is one value of --what."""
