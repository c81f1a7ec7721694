"""Three baselines as the first release had them. They serve only to open and resume the runs that it saved."""
