"""What a worker does with an event store: it writes to it, and keeps its models up to date with it."""
