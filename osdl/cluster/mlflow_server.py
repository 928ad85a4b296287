"""The head's MLflow server, on the store that `start_head` wrote down: `python -m osdl.cluster.mlflow_server URL`."""

import sys
from urllib.parse import urlsplit

from osdl.tracking.database import ServedStore
from osdl.tracking.servers import become_ui


def main() -> None:
    store, port = ServedStore.behind(sys.argv[1]), urlsplit(sys.argv[1]).port
    if not (store and port):
        sys.exit(f"Error: {ServedStore.path()} is missing or damaged. Run `ray up` again.")
    become_ui(store.database, port, store.artifacts)


if __name__ == "__main__":
    main()
