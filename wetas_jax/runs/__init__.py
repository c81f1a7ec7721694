"""One run from data to its folder; opening a model; predicting."""
