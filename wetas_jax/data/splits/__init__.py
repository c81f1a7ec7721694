"""The last stage of reading. It cuts series into splits and instances, and fits the statistics that scale them."""
