"""The pmap step, the loop and checkpoints."""
