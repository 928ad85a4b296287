"""Audiences: a ranker's signals asked the other way round, with an item as the query and users as the candidates."""
