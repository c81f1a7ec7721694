"""Turns video and sound into channels, and fetches the frames and sound excerpts that the report shows."""
