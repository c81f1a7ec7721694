"""What a segment looks like, how that differs from the usual, and which past incident it resembles."""
