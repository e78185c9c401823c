"""What was not measured, and what the user is told about it."""
