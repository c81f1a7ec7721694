"""The earlier fast preset of nine networks, which `--members` selects."""
