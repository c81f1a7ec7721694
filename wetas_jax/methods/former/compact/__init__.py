"""The first release's fast preset. Its saved models need it, and --inputs, --stride and --smoothing train it."""
