"""Opens what earlier releases stored. Nothing here trains."""
