"""Asks a node for its id over mutual TLS, with Thrift's stock socket.

Usage: tls_client.py PORT CERT KEY CA, with the generated code on PYTHONPATH.
"""

import ssl
import sys

from mrpd import Admin, ttypes
from thrift.protocol import TBinaryProtocol, TMultiplexedProtocol
from thrift.transport import TSSLSocket, TTransport

port, cert, key, ca = sys.argv[1:]
context = ssl.create_default_context(cafile=ca)
context.load_cert_chain(cert, key)
transport = TTransport.TFramedTransport(TSSLSocket.TSSLSocket("127.0.0.1", int(port), ssl_context=context))
transport.open()
protocol = TMultiplexedProtocol.TMultiplexedProtocol(TBinaryProtocol.TBinaryProtocol(transport), "Admin")
print(Admin.Client(protocol).ping(ttypes.PingRequest()).node)
