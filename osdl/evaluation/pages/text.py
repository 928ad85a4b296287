"""The words for a page's result in the terminal."""

PEER_LABELS = {
    "bought_together": "bought together",
    "together_and_own": "bought together, and own",
    "recent_buyers": "recent buyers, and active",
    "own_and_popular": "own, and popular",
}
_BASKETS = "Of each of {queries:,} test baskets, three items are given, and the rest are wanted."
HEADINGS = {
    "basket": _BASKETS + " The user is not told.",
    "basket_signed_in": _BASKETS + " The user's history counts too.",
    "audience": "For each of {queries:,} items that ten users or more chose in the test, those users are wanted.",
    "rerank": "For each of {queries:,} users, one item that they chose in the test is wanted, among 50 random ones.",
}
