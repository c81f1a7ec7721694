"""Measures how good a prediction is, and fits the levels that turn scores into decisions."""
