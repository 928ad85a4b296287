"""Measuring the pages beyond the home page: baskets, audiences and re-ranking, each beside a simple peer."""
