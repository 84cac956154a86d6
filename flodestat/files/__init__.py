"""Text files as labs save them."""
