/*
 * The client API of mrpd.
 *
 * Connect to any node's client port (7201 by default) with the binary or the
 * compact protocol, framed or not, and wrap the protocol in a multiplexed one
 * that carries the service's name: "Multicast" or "Admin".
 *
 * Every call takes one request struct and returns one response struct, so that
 * later versions can add fields. A field left unset means zero or empty. Each
 * exception has the same id in every call that declares it.
 *
 * Requests may be pipelined on a connection. Multicasts are queued in the order
 * in which they arrive, and replies come in the order of the requests.
 */

namespace go mrpd
namespace py mrpd
namespace java io.github.mrpd.thrift

/** The request is wrong, and will be on every node. It had no effect. Do not retry. */
exception InvalidRequest {
  1: string message
}

/** This node lacks the role that the request needs. It had no effect. Try another node. */
exception WrongNode {
  1: string message
}

/** A ring has no majority, or the node is starting or stopping. Try another node, or later. */
exception Unavailable {
  1: string message
  /**
   * If false, the request had no effect and a retry is safe. If true, it may yet
   * take effect, as after a broken connection: retrying a multicast is then safe
   * only with the same sender and number.
   */
  2: bool outcome_unknown
}

/** A queue or a table is full. The request had no effect. Retry after a pause. */
exception Overloaded {
  1: string message
}

/** Messages after the cursor are gone. A retry with the same cursor fails again. */
exception Trimmed {
  1: string message
  2: i32 group
  /** Deliver from here to accept the gap and go on. */
  3: string oldest_cursor
  /** True if a memory or async ring lost its majority; false if retention removed them. */
  4: bool lost
}

/**
 * The batch does not follow the sender's last one, and this attempt had no
 * effect. Resend from the expected number.
 */
exception OutOfOrder {
  1: string message
  2: i32 group
  /** The number that must come next; 1 if the group does not know the sender. */
  3: i64 expected
}

struct MulticastRequest {
  1: i32 group
  /**
   * One message, of up to the cluster's limit (16 MiB by default), or a batch of
   * up to 65,536 messages and 4 MiB. A batch is ordered whole, in the order
   * given, or not at all.
   */
  2: list<binary> messages
  /**
   * With number, the optional id that makes a retry safe: up to 128 bytes that
   * no other sender uses, such as a random UUID. A group may forget a sender that
   * has been idle for a minute.
   */
  3: string sender
  /**
   * A sender numbers its messages to each group 1, 2, 3 and so on. This is the
   * number of the first message here. To retry, send the very same batch.
   */
  4: i64 number
}

struct MulticastResponse {
  /**
   * The first message's place in its group, from 1; the others follow it. It is 0
   * for a duplicate older than the sender's last 32 batches.
   */
  1: i64 seq
  /** An earlier attempt had ordered the batch. This one added nothing. */
  2: bool duplicate
}

struct DeliverRequest {
  /** The groups to merge. Any two readers agree on the order of what they share. */
  1: list<i32> groups
  /**
   * Where to go on from. Cursors are opaque, and valid on any node. If empty:
   * after what the subscriber has acknowledged, or else the oldest message kept.
   */
  2: string cursor
  3: string subscriber
  /** If set, a cursor from endCursor: return nothing after it. */
  4: string until_cursor
  /** 0 for the most, 65,536. */
  5: i32 max_messages
  /** 0 for the most, 4 MiB. A first message is returned even if it is larger. */
  6: i32 max_bytes
  /** How long to wait for a first message, up to 60,000. */
  7: i32 wait_ms
}

struct Delivery {
  1: i32 group
  2: i64 seq
  /** The position just after this message. */
  3: string cursor
  4: binary data
}

struct DeliverResponse {
  /** May be fewer than there are: only done says that the end is reached. */
  1: list<Delivery> messages
  /** For the next request. Set even if there are no messages. */
  2: string cursor
  /** Every message up to until_cursor has been returned. */
  3: bool done
}

struct EndCursorRequest {
  1: list<i32> groups
}

struct EndCursorResponse {
  1: string cursor
}

struct AcknowledgeRequest {
  /** A name of up to 128 bytes. */
  1: string subscriber
  2: list<i32> groups
  /** If empty, a new subscriber starts at the oldest message kept. */
  3: string cursor
}

struct AcknowledgeResponse {}

struct UnsubscribeRequest {
  1: string subscriber
  2: list<i32> groups
}

struct UnsubscribeResponse {}

/** Atomic multicast to plain groups. */
service Multicast {
  /** Orders messages in a group, and returns once they are decided. */
  MulticastResponse multicast(1: MulticastRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 6: OutOfOrder out_of_order)

  /** Returns the next messages of some groups, in their merged order. Always safe to retry. */
  DeliverResponse deliver(1: DeliverRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 5: Trimmed trimmed)

  /** Returns a cursor at or after every multicast that returned before this call. Always safe to retry. */
  EndCursorResponse endCursor(1: EndCursorRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /**
   * Records, on a majority, that a subscriber is done with everything up to a
   * cursor. It creates the subscriber and never moves it back. Always safe to retry.
   */
  AcknowledgeResponse acknowledge(1: AcknowledgeRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 5: Trimmed trimmed)

  /** Forgets a subscriber. Always safe to retry. */
  UnsubscribeResponse unsubscribe(1: UnsubscribeRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)
}

struct NodeStatus {
  1: i32 id
  2: string client_addr
  3: string http_addr
  4: bool alive
}

/** A ring as the cluster file declares it. */
struct RingConfig {
  /** "plain" for a multicast group, or else the name of the service that owns it. */
  1: string kind
  /** "sync", "async" or "memory". */
  2: string storage
  3: list<i32> proposers
  4: list<i32> acceptors
  5: list<i32> learners
  /** A plain ring keeps messages until the first of these limits. 0 is no limit. */
  6: i64 retention_ms
  7: i64 retention_bytes
  /** It also trims what every subscriber has acknowledged. */
  8: bool retention_acked
}

/** What the answering node last heard from a member of a ring. */
struct MemberStatus {
  1: i32 id
  2: bool up
  /** Instances behind the most advanced member. */
  3: i64 lag
  /** An acceptor that does not vote yet. */
  4: bool rebuilding
  /** Its disk is not keeping up. */
  5: bool stalled
}

struct SubscriberStatus {
  1: string name
  2: string cursor
}

/** A merge cannot deliver a batch of blocked_ring until this ring reaches slot. */
struct WaitStatus {
  1: i32 blocked_ring
  2: i64 slot
}

struct RingStatus {
  1: i32 id
  2: RingConfig config
  /** False if the answering node has no view of the ring. The fields below are then empty. */
  3: bool observed
  /** 0 if none is known. */
  4: i32 coordinator
  /** As "round.node". */
  5: string ballot
  /** The members that values now pass through, from the coordinator on. */
  6: list<i32> route
  /** The last consensus instance known to be decided. */
  7: i64 decided
  /** The last message decided. */
  8: i64 seq
  /** The oldest message kept; seq + 1 if there is none. */
  9: i64 oldest_seq
  10: i64 log_bytes
  /** The ring has gone on after a majority may have forgotten. */
  11: bool lossy
  /** In plain words; empty if the ring can decide. */
  12: string problem
  13: list<MemberStatus> members
  14: list<SubscriberStatus> subscribers
  15: list<WaitStatus> waits
}

struct StatusRequest {}

struct StatusResponse {
  /** The node that answered. */
  1: i32 node
  2: string cluster_id
  3: string node_version
  /** Bytes in the largest message that the cluster accepts. */
  4: i64 message_limit
  5: list<NodeStatus> nodes
  6: list<RingStatus> rings
  /** What is wrong, in plain words. */
  7: list<string> problems
}

struct PingRequest {}

struct PingResponse {
  1: i32 node
  /** Bytes in the largest message that the cluster accepts. */
  2: i64 message_limit
}

/** Read-only views of a node. */
service Admin {
  /** Returns this node's view of the cluster. It needs no majority. */
  StatusResponse status(1: StatusRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Returns at once, whatever the state of the rings. It tells a slow node from a dead one. */
  PingResponse ping(1: PingRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)
}
