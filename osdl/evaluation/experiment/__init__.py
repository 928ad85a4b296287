"""The result of an A/B test, from the lists and the events in an event store."""
