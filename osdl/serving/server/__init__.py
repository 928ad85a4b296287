"""The server's processes and sockets, and the source of its model."""
