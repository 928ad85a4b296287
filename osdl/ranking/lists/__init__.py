"""Lists of items: a user's recommendations, and the items like an item."""
