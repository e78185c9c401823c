"""Where samples lie, their borders, and differences between them."""
