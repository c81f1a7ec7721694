"""Takes a run from its data to its folder, opens saved models, and reads new data for them."""
