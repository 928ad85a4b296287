"""Empty event stores for the tests."""

import uuid
from contextlib import closing


def new_database(server):
    """The URL of a new database in a `PostgreSql`."""
    import psycopg2

    name = f"store_{uuid.uuid4().hex}"
    with closing(psycopg2.connect(server.uri)) as connection:
        connection.autocommit = True
        connection.cursor().execute(f"CREATE DATABASE {name}")
    return server.uri.removesuffix("postgres") + name


def logged(store):
    return [event for page in store.events() for event in page]


def shown(store, **times):
    return [each for page in store.lists(**times) for each in page]
