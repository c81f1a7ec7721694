"""The fast preset."""
