"""The command line, and the figures that it draws."""
