"""The fast preset of 0.1.0, kept for its saved models and for --inputs, --stride and --smoothing."""
