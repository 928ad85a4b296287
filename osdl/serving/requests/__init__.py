"""Reading a request, limiting it, and writing its reply."""
