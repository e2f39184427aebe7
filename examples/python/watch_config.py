"""Prints the keys under a prefix as JSON, now and after each change."""

import argparse
import itertools
import json
from collections.abc import Iterator

from cluster import Service, snapshot
from mrpd import Store, ttypes


def states(store: Service, prefix: bytes) -> Iterator[dict[bytes, bytes]]:
    """Gives states that the keys really had. Changes that arrive together make one."""
    while True:
        try:
            entries, revision = snapshot(store, prefix)
            config = {e.key: e.value for e in entries}
            yield dict(config)
            watch = ttypes.WatchRequest(keys=ttypes.KeyRange(prefix=prefix), from_revision=revision + 1, wait_ms=5000)
            while True:
                page = store.call(lambda c: c.watch(watch))
                watch.cursor = page.cursor
                for change in page.changes:
                    if change.removed:
                        config.pop(change.entry.key, None)
                    else:
                        config[change.entry.key] = change.entry.value
                if page.changes and not page.partial:
                    yield dict(config)
        except ttypes.Refused as refusal:
            if refusal.reason != ttypes.Reason.COMPACTED:  # history has moved on: read the keys again
                raise


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix")
    parser.add_argument("--count", type=int, help="stop after this many lines")
    args = parser.parse_args()
    for state in itertools.islice(states(Service(Store), args.prefix.encode()), args.count):
        text = {k.decode(errors="replace"): v.decode(errors="replace") for k, v in state.items()}
        print(json.dumps(text, sort_keys=True), flush=True)
