"""The event store: an ordered log of events, feature changes and erasures, and the lists that were shown.

It lies in SQLite or PostgreSQL. `store.EventStore` writes and reads it, and `frames` gives its content as tables.
"""
