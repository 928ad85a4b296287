"""The audience over HTTP is that of the library."""

import requests
from servers import rows_of


def test_an_audience_is_the_librarys(shop, shop_with_facts):
    item, (first, second) = shop_with_facts.items_[0], shop_with_facts.users_[:2]
    expected = rows_of(shop_with_facts.recommend_users(item, 5, exclude=[first, second], offset=2), "item")
    fields = {"item": item, "n": 5, "exclude": [first, second], "offset": 2}
    answer = requests.get(shop + "/audience", params=fields).json()
    assert answer["users"] == expected and len(expected) == 5 and not answer["fallback"]
    assert requests.post(shop + "/audience", json=fields).json() == answer


def test_an_unknown_item_falls_back_and_bad_fields_are_refused(shop):
    answer = requests.get(shop + "/audience", params={"item": "no such thing"}).json()
    assert answer["fallback"] and answer["users"] and "most active" in answer["warnings"][0]
    for fields in ({}, {"item": 1, "n": 10**6}, {"item": 1, "offset": -1}):
        assert requests.get(shop + "/audience", params=fields).status_code == 400
