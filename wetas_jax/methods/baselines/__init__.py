"""The methods that the paper compares WETAS with."""
