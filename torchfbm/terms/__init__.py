"""Data terms: how well a flow explains the frames."""
