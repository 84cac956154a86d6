"""What was asked for, what was found, and the file in which both are saved."""
