"""One module per named dataset."""
