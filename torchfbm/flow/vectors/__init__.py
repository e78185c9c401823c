"""A flow from measured vectors, with no frames."""
