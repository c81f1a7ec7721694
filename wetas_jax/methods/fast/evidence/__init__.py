"""What the networks see beyond each channel's own values: clues, and channels without their lasting level."""
