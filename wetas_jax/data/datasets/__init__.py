"""The loaders of the named datasets, with one module for each."""
