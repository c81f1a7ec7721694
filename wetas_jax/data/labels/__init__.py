"""The fourth stage of reading. It reads lists of incidents and reviews, and places them in the series."""
