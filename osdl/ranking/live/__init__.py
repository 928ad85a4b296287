"""Lists that keep up with events: counts that each event changes at once, and the reranker that reads them."""
