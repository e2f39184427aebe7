import io.github.mrpd.thrift.Admin;
import io.github.mrpd.thrift.Overloaded;
import io.github.mrpd.thrift.PingRequest;
import io.github.mrpd.thrift.Unavailable;
import io.github.mrpd.thrift.WrongNode;
import java.net.URI;
import java.time.Instant;
import java.util.List;
import java.util.function.Function;
import org.apache.thrift.TException;
import org.apache.thrift.protocol.TCompactProtocol;
import org.apache.thrift.protocol.TMultiplexedProtocol;
import org.apache.thrift.protocol.TProtocol;
import org.apache.thrift.transport.TSocket;
import org.apache.thrift.transport.TTransport;
import org.apache.thrift.transport.TTransportException;
import org.apache.thrift.transport.layered.TFramedTransport;

/** One of the IDL's services, on whichever node answers. C is its generated client. */
final class Service<C> {
  interface Attempt<C, T> {
    T on(C client) throws TException;
  }

  private final String name;
  private final Function<TProtocol, C> newClient;
  private final List<String> addrs;
  private final PingRequest hello = new PingRequest();
  private int node;
  private TTransport transport;
  private C client;

  Service(String name, Function<TProtocol, C> newClient, List<String> addrs) {
    this.name = name;
    this.newClient = newClient;
    this.addrs = addrs;
  }

  /** Repeats attempt until a node answers, so it must be safe to repeat. */
  <T> T call(Attempt<C, T> attempt) throws TException, InterruptedException {
    Instant deadline = Instant.now().plusSeconds(30);
    while (true) {
      try {
        return attempt.on(client != null ? client : connect());
      } catch (TTransportException | Unavailable | Overloaded | WrongNode e) {
        if (Instant.now().isAfter(deadline)) {
          throw e;
        }
        moveOn();
        Thread.sleep(100);
      }
    }
  }

  /** Leaves this node for the next. */
  void moveOn() {
    if (transport != null) {
      transport.close();
    }
    client = null;
    node = (node + 1) % addrs.size();
  }

  private C connect() throws TException {
    URI addr = URI.create("tcp://" + addrs.get(node));
    TSocket socket = new TSocket(addr.getHost(), addr.getPort());
    socket.setTimeout(10_000);
    transport = new TFramedTransport(socket);
    transport.open();
    TProtocol protocol = new TCompactProtocol(transport);
    // A node of another cluster than the first one's throws InvalidRequest here.
    String cluster = new Admin.Client(new TMultiplexedProtocol(protocol, "Admin")).ping(hello).cluster_id;
    if (cluster != null) {
      hello.cluster_id = cluster;
    }
    client = newClient.apply(new TMultiplexedProtocol(protocol, name));
    return client;
  }
}
