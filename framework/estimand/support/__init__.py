"""What every layer uses: errors, checks, the registry, seeds and workers."""
