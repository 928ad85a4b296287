"""Reaching a Ray cluster from outside: jobs, uploads and tunnels."""
