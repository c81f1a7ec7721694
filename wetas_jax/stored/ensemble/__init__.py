"""The design fast-2, which was the fast preset of format 3."""
