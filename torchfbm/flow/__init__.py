"""Motion from image pairs."""
