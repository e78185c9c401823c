"""Error bars: the posterior's variance, and the errors that its model leaves out."""
