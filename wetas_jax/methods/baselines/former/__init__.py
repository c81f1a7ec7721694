"""Three baselines as 0.1.0 had them. They serve only to open and resume the runs that were saved with them."""
