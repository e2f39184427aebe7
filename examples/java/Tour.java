import static java.nio.charset.StandardCharsets.UTF_8;

import io.github.mrpd.thrift.*;
import java.nio.ByteBuffer;
import java.util.List;
import java.util.UUID;

/** Multicast, cursors, safe retries, the store and the log. Usage: Tour [HOST:PORT...] */
public final class Tour {
  public static void main(String[] args) throws Exception {
    var nodes = args.length > 0 ? List.of(args) : List.of("127.0.0.1:7201", "127.0.0.1:7202", "127.0.0.1:7203");
    multicast(new Service<>("Multicast", Multicast.Client::new, nodes));
    store(new Service<>("Store", Store.Client::new, nodes));
    log(new Service<>("Log", Log.Client::new, nodes));
  }

  static void multicast(Service<Multicast.Client> groups) throws Exception {
    var now = new EndCursorRequest().setGroups(List.of(1));
    String start = groups.call(c -> c.endCursor(now)).cursor;

    // A sender's name and number make a retry safe, on any node.
    var batch = new MulticastRequest().setGroup(1).setMessages(List.of(bytes("one"), bytes("two"), bytes("three")))
        .setSender(UUID.randomUUID().toString()).setNumber(1);
    for (String attempt : List.of("multicast", "retry")) {
      MulticastResponse sent = groups.call(c -> c.multicast(batch));
      System.out.println(attempt + ": seq " + sent.seq + ", duplicate " + sent.duplicate);
      groups.moveOn(); // as if the answer had been lost
    }

    // Save a cursor with the work that it covers. Any node goes on from it.
    String end = groups.call(c -> c.endCursor(now)).cursor;
    var request = new DeliverRequest().setGroups(List.of(1)).setCursor(start).setUntil_cursor(end)
        .setMax_messages(2).setWait_ms(1000);
    while (true) {
      DeliverResponse page = groups.call(c -> c.deliver(request));
      for (Delivery message : page.messages) {
        System.out.println("delivered: seq " + message.seq + ", " + text(message.getData()));
      }
      if (page.done) {
        return;
      }
      request.setCursor(page.cursor);
      groups.moveOn();
    }
  }

  /** A write with an id runs once. A session's next write has number 2 and acked 1. */
  static RequestId firstRequest(OpenSessionResponse opened) {
    return new RequestId().setSession(opened.getSession()).setNumber(1).setAcked(0);
  }

  static void store(Service<Store.Client> keys) throws Exception {
    var put = new StoreWriteRequest().setKey(bytes("colour")).setValue(bytes("blue"))
        .setId(firstRequest(keys.call(c -> c.openSession(new OpenSessionRequest()))));
    for (String attempt : List.of("put", "retry")) {
      System.out.println(attempt + ": version " + keys.call(c -> c.put(put)).version);
      keys.moveOn();
    }
    System.out.println("read: " + text(keys.call(c -> c.read(new StoreReadRequest(bytes("colour")))).getValue()));
    try {
      keys.call(c -> c.read(new StoreReadRequest(bytes("no such key"))));
    } catch (Refused refusal) {
      if (refusal.reason != Reason.NOT_FOUND) {
        throw refusal;
      }
      System.out.println("read: not found");
    }
  }

  static void log(Service<Log.Client> logs) throws Exception {
    var append = new AppendRequest().setLogs(List.of("orders", "audit")).setValue(bytes("order 7"))
        .setId(firstRequest(logs.call(c -> c.openSession(new OpenSessionRequest()))));
    var read = new LogReadRequest().setLog("audit");
    for (String attempt : List.of("append", "retry")) {
      List<Long> positions = logs.call(c -> c.append(append)).positions;
      System.out.println(attempt + ": positions " + positions);
      read.setPosition(positions.get(1));
      logs.moveOn();
    }
    System.out.println("read: " + text(logs.call(c -> c.read(read)).getValue()));
  }

  static ByteBuffer bytes(String text) {
    return ByteBuffer.wrap(text.getBytes(UTF_8));
  }

  static String text(byte[] bytes) {
    return new String(bytes, UTF_8);
  }
}
