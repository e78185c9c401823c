"""What every layer needs: checks, shapes, precision and the cache. All of it is internal."""
