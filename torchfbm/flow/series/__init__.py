"""Time-resolved estimation: the pairs of a recording, tied along the motion."""
