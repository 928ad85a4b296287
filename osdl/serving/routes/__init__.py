"""The server's routes, and their documentation."""
