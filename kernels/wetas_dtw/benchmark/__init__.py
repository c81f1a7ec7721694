"""Measures soft-DTW on this machine: python -m wetas_dtw.benchmark."""
