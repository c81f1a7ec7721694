"""The design fast-1, which was the fast preset of formats 1 and 2."""
