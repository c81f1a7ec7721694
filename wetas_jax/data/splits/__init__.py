"""The last stage of reading. It cuts series into splits and windows, and fits the statistics that scale them."""
