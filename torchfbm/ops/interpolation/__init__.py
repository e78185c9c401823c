"""Fields read between their samples: resampling, warps and scattered points."""
