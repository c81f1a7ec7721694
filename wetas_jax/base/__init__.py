"""What every layer needs: errors, settings, safe writing and the cache. It imports no other layer."""
