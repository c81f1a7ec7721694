"""Checks and times every back end on this device: python -m wetas_dtw.check."""
