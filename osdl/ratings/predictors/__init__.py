"""Models without ids: from users' rows of ratings to predictions."""
