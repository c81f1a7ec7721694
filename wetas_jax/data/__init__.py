"""Files -> series -> splits -> instances. No JAX here."""
