"""Meets names that are not UTF-8, declared exceptions and another cluster, through generated code.

Usage: odd_client.py ADDR OTHER_CLUSTERS_ADDR, with the generated code and examples/python on PYTHONPATH.
"""

import contextlib
import sys
from typing import Any, Iterator

from cluster import Service
from mrpd import Admin, Replicas, ttypes
from thrift.Thrift import TException


@contextlib.contextmanager
def managed() -> Iterator[None]:
    yield


def names(addr: str) -> None:
    layout = Service(Replicas, [addr]).call(lambda c: c.describe(ttypes.DescribeRequest(service_name="log")))
    print([(p.logs, p.binary_logs) for p in layout.partitions])


def exceptions() -> None:
    """Python 3.11's contextmanager sets __traceback__, which an immutable exception refuses."""
    declared: list[Any] = [t for t in vars(ttypes).values() if isinstance(t, type) and TException in t.__bases__]
    for kind in declared:
        with contextlib.suppress(kind), managed():
            raise kind(message="raised")
    print("passed", ttypes.Refused in declared)


def stray(addr: str, other: str) -> None:
    admin = Service(Admin, [addr, other])
    admin.call(lambda c: c.status(ttypes.StatusRequest()))
    admin.move_on()
    try:
        admin.call(lambda c: c.status(ttypes.StatusRequest()))
    except ttypes.InvalidRequest as error:
        print("wrong cluster", error.wrong_cluster)


def main() -> None:
    addr, other = sys.argv[1:]
    names(addr)
    exceptions()
    stray(addr, other)


if __name__ == "__main__":
    main()
