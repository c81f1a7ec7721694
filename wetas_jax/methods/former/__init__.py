"""The fast presets of earlier releases. Their saved models need them, and their own flags still train them."""
