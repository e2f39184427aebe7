"""A put that the replicas answer over UDP. Usage: udp_reply.py [HOST:PORT]

docs/formats.md gives the layouts of datagrams and commands.
"""

import io
import socket
import struct
import sys

from cluster import Service
from mrpd import Replicas, ttypes

FORMAT, PUT, OK = 1, 4, 0
NONCE, RESULTS = 1, 2  # kinds of record


def string(data: bytes) -> bytes:
    size, head = len(data), bytearray()
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes(head) + bytes([size]) + data


class Reader(io.BytesIO):
    def varint(self) -> int:
        byte = self.read(1)[0]
        return byte if byte < 0x80 else byte & 0x7F | self.varint() << 7

    def string(self) -> bytes:
        return self.read(self.varint())


def crc32c(data: bytes) -> bytes:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return struct.pack(">I", crc ^ 0xFFFFFFFF)


def partition_of(key: bytes, count: int) -> int:
    h = 14695981039346656037
    for byte in key:
        h = (h ^ byte) * 1099511628211 % 2**64
    return (h ^ h >> 32) % count


def receive(udp: socket.socket, channel: int, kind: int, tag: int) -> bytes:
    """Returns the body of the first such record. Every replica sends one."""
    header = struct.pack(">BBq", FORMAT, 0, channel)
    while True:
        datagram = udp.recv(1232)
        if not datagram.startswith(header) or crc32c(datagram[:-4]) != datagram[-4:]:
            continue
        records = Reader(datagram[len(header):-4])
        while records.tell() < len(records.getvalue()):
            found = records.varint(), records.varint()
            records.varint()  # the partition
            body = records.string()
            if found == (kind, tag):
                return body


def main(replicas: Service, udp: socket.socket) -> None:
    layout = replicas.call(lambda c: c.describe(ttypes.DescribeRequest(service_name="store")))
    if layout.by_range:
        sys.exit("this example needs a store that is partitioned by hash")

    udp.bind((replicas.socket.handle.getsockname()[0], 0))  # replies go where the connection comes from
    udp.settimeout(5)
    port = udp.getsockname()[1]
    opened = replicas.call(lambda c: c.openReplies(ttypes.OpenRepliesRequest(port=port)))
    if opened.key:
        sys.exit("this cluster seals its datagrams, and this example reads only plain ones")
    nonce = receive(udp, opened.channel, NONCE, 0)  # echoing it proves that the port is ours

    key = b"shape"
    partition = partition_of(key, len(layout.partitions))
    session = replicas.call(lambda c: c.openSession(ttypes.OpenSessionRequest(service_name="store"))).session
    request = ttypes.SubmitRequest(
        service_name="store",
        partitions=[partition],
        commands=[bytes([FORMAT, PUT]) + string(key) + b"\0" + string(b"round")],  # 0: at any version
        id=ttypes.RequestId(session=session, number=1, acked=0),
        reply_to=ttypes.ReplyTo(port=port, channel=opened.channel, nonce=nonce, tag=1))
    replicas.call(lambda c: c.submit(request))
    try:
        results = Reader(receive(udp, opened.channel, RESULTS, 1))
        results.varint()  # their number: one for each command
        path, result = "UDP", results.string()
    except TimeoutError:  # every datagram was lost, or the result is too large for one
        fetch = ttypes.FetchRequest(service_name="store", partition=partition, id=request.id)
        path, result = "Thrift", replicas.call(lambda c: c.fetch(fetch)).results[0]
    if result[:3] != bytes([FORMAT, PUT, OK]):
        sys.exit(f"the put was refused: {result!r}")
    print(f"put: version {Reader(result[3:]).varint()}, answered over {path}")


if __name__ == "__main__":
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as replies:
        main(Service(Replicas, sys.argv[1:2] or ["127.0.0.1:7201"]), replies)
