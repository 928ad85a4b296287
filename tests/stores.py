"""Empty event stores for the tests."""

import uuid
from contextlib import closing


def new_database(server):
    """The URL of a new schema in a `PostgreSql`, which is far quicker to make than a database."""
    import psycopg2

    name = f"store_{uuid.uuid4().hex}"
    with closing(psycopg2.connect(server.uri)) as connection:
        connection.autocommit = True
        connection.cursor().execute(f"CREATE SCHEMA {name}")
    return f"{server.uri}?options=-csearch_path%3D{name}"


def logged(store):
    return [event for page in store.events() for event in page]


def shown(store, **times):
    return [each for page in store.lists(**times) for each in page]
