"""The second release's fast preset, which has nine networks. Its saved models need it, and --members trains it."""
