"""Applies a cluster file while adding to the keys counter/0 to counter/99. It needs MRPD_ZOOKEEPER."""

import argparse
import subprocess
import sys

from cluster import Service, first_request, snapshot
from mrpd import Store, ttypes


def partitions(store: Service) -> int:
    return len(store.call(lambda c: c.partitions(ttypes.PartitionsRequest())).partitions)


def total(store: Service) -> int:
    entries, _ = snapshot(store, b"counter/")
    return sum(int(e.value) for e in entries)


def add_one(store: Service, key: bytes) -> None:
    txn = ttypes.TxnRequest(ops=[ttypes.TxnOp(kind=ttypes.TxnKind.ADD, key=key, delta=1)], id=first_request(store))
    store.call(lambda c: c.txn(txn))  # the node finds the key, wherever it is just now


def grow(store: Service, file: str) -> None:
    before, opening, adds = partitions(store), total(store), 0
    with subprocess.Popen(["mrpd", "cluster", "apply", file], stdout=subprocess.DEVNULL) as apply:
        while apply.poll() is None:
            add_one(store, b"counter/%d" % (adds % 100))
            adds += 1
    if apply.returncode != 0:
        sys.exit(apply.returncode)
    print(f"{before} partitions before, {partitions(store)} after")
    counted = total(store) - opening
    if counted != adds:
        sys.exit(f"{adds} adds were made, and {counted} counted")
    print(f"all {adds} adds counted once")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    grow(Service(Store), parser.parse_args().file)
