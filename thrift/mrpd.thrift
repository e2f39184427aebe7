/*
 * The client API of mrpd.
 *
 * Connect to any node's client port (7201 by default) with the binary or the
 * compact protocol, framed or not, and wrap the protocol in a multiplexed one
 * that carries the service's name: "Multicast", "Store", "Log", "Replicas" or
 * "Admin".
 *
 * Every call takes one request struct and returns one response struct, so that
 * later versions can add fields. A field left unset means zero or empty. Each
 * exception has the same id in every call that declares it. A field that is added
 * to a released struct is optional, so that Java's constructors stay as they are.
 *
 * Requests may be pipelined on a connection. Multicasts are queued in the order
 * in which they arrive, and replies come in the order of the requests.
 *
 * Strings in replies are always UTF-8. Where a name is not, its other bytes are
 * escaped in hex, or a binary field holds it.
 *
 * An address may come to lead to another cluster, so begin each connection with
 * Admin.ping, and give it the cluster_id that the first ping returned.
 *
 * From feature level 2, field 100 of a reply is a causal_position: an opaque
 * string, at or after all that the reply shows. A request that has it as its
 * after is ordered later, at any node and in any group or service. Of two
 * positions, the greater string is the later. A ping gets one only if it has an
 * after, and Admin's other calls have none.
 */

namespace go mrpd
namespace py mrpd
namespace java io.github.mrpd.thrift

// Exceptions are mutable in Python, whose context managers set an attribute on
// those that pass through them.

/** The request is wrong, and will be on every node. It had no effect. Do not retry. */
exception InvalidRequest {
  1: string message
  /** True if the client's certificate lacks the role that is needed, or it does not use TLS and must. */
  2: optional bool denied
  /** True if a ping on this connection has named another cluster than the node's. Other nodes may serve the request. */
  3: optional bool wrong_cluster
  /** True if the request's after is damaged, from another cluster, or has never been reached. */
  4: optional bool bad_position
} (python.immutable = "false")

/** This node lacks the role that the request needs. It had no effect. Try another node. */
exception WrongNode {
  1: string message
} (python.immutable = "false")

/** A ring has no majority, or the node is starting or stopping. Try another node, or later. */
exception Unavailable {
  1: string message
  /**
   * If false, the request had no effect and a retry is safe. If true, it may yet
   * take effect, as after a broken connection: retrying is then safe only with
   * the same sender and number, or the same RequestId.
   */
  2: bool outcome_unknown
} (python.immutable = "false")

/** A queue or a table is full. The request had no effect. Retry after a pause. */
exception Overloaded {
  1: string message
  /**
   * True if keys have moved since the request's epoch. No attempt at it has run, or ever will.
   * Describe the service again, and send the commands where they now belong, under a new number.
   */
  2: optional bool moved
} (python.immutable = "false")

/** Messages after the cursor are gone. A retry with the same cursor fails again. */
exception Trimmed {
  1: string message
  2: i32 group
  /** Deliver from here to accept the gap and go on. */
  3: string oldest_cursor
  /** True if a memory or async ring lost its majority; false if retention removed them. */
  4: bool lost
} (python.immutable = "false")

/**
 * The batch does not follow the sender's last one, and this attempt had no
 * effect. Resend from the expected number.
 */
exception OutOfOrder {
  1: string message
  2: i32 group
  /** The number that must come next; 1 if the group does not know the sender. */
  3: i64 expected
  100: optional string causal_position
} (python.immutable = "false")

/** Why the store or the log declined a valid command. */
enum Reason {
  /** The key is absent. */
  NOT_FOUND = 1
  /** An insert found the key. */
  ALREADY_EXISTS = 2
  /** if_version, or a condition of a txn, did not hold. */
  CONFLICT = 3
  /** The write would pass the store's quota, or the bound on logs. */
  FULL = 4
  /** The position is below the log's first. */
  TRIMMED = 5
  /** The log has not reached the position. */
  PAST_END = 6
  /** An add found a value that is not a decimal 64-bit integer. */
  NOT_A_NUMBER = 7
  /** An add's sum does not fit 64 bits. */
  SUM_OVERFLOW = 8
  /** A read's value did not fit the txn's max_bytes. */
  OMITTED = 9
  /** The store's history starts after the revision. */
  COMPACTED = 10
  /** The lease has ended, or was never granted. */
  NO_LEASE = 11
}

/** The command was valid, but the state did not allow it. It changed nothing. */
exception Refused {
  1: string message
  2: Reason reason
  /** A command on one key: the key's version, 0 if it is absent. */
  3: i64 version
  /** A txn: the index of its first false condition. */
  4: i32 condition
  /** A log holds the positions from first_position to end_position - 1. */
  5: i64 first_position
  6: i64 end_position
  /** COMPACTED: the oldest revision that can be read. */
  7: optional i64 oldest_revision = 0
  /** A txn with all_or_nothing: the index of the operation that was refused. */
  8: optional i32 operation = 0
  100: optional string causal_position
} (python.immutable = "false")

/** This attempt did not run, and no later one will; an earlier one may have. Open another session. */
exception SessionExpired {
  1: string message
} (python.immutable = "false")

/** The request has run, once, but its results were acknowledged, too large, or dropped for room. */
exception ResultGone {
  1: string message
  100: optional string causal_position
} (python.immutable = "false")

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
  100: optional string after
}

struct MulticastResponse {
  /**
   * The first message's place in its group, from 1; the others follow it. It is 0
   * for a duplicate older than the sender's last 32 batches.
   */
  1: i64 seq
  /** An earlier attempt had ordered the batch. This one added nothing. */
  2: bool duplicate
  100: optional string causal_position
}

struct DeliverRequest {
  /**
   * The groups to merge. Any two readers agree on the order of what they share.
   * If empty, the subscriber's subscription names them.
   */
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
  /**
   * Set it on a subscriber's first request, if that has a cursor of the reader's
   * choosing. What follows can then be acknowledged, whatever rewinds came before.
   */
  8: optional bool own_cursor
  100: optional string after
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
  100: optional string causal_position
}

struct EndCursorRequest {
  1: list<i32> groups
  /** If groups is empty, this subscriber's subscription names them. */
  2: string subscriber
  100: optional string after
}

struct EndCursorResponse {
  1: string cursor
  100: optional string causal_position
}

struct AcknowledgeRequest {
  /** A name of up to 128 bytes. */
  1: string subscriber
  /** If empty, it is the subscriber's subscription that moves. */
  2: list<i32> groups
  /** If empty, a new subscriber starts at the oldest message kept. */
  3: string cursor
  100: optional string after
}

struct AcknowledgeResponse {
  100: optional string causal_position
}

struct UnsubscribeRequest {
  1: string subscriber
  /** If empty, every group forgets the subscriber, and its subscription is deleted. */
  2: list<i32> groups
  100: optional string after
}

struct UnsubscribeResponse {
  100: optional string causal_position
}

struct ChangeSubscriptionRequest {
  1: string subscriber
  2: list<i32> add_groups
  3: list<i32> drop_groups
  100: optional string after
}

struct ChangeSubscriptionResponse {
  100: optional string causal_position
}

struct SubscriptionRequest {
  1: string subscriber
  100: optional string after
}

struct SubscriptionResponse {
  /** False if the subscriber has no subscription. */
  1: bool found
  /** After the latest change. */
  2: list<i32> groups
  /** Where a reader with no cursor of its own starts. */
  3: string cursor
  100: optional string causal_position
}

/** A place among some groups' messages. Set one field, or none for the oldest message kept. */
struct Start {
  /** After this cursor. */
  1: string cursor
  /** After every multicast that returned before the call. */
  2: bool now
  /** At the first message that was ordered within this many milliseconds. */
  3: i64 since_ms
  /** At this message of the one group. */
  4: i64 seq
}

struct FindCursorRequest {
  /** If empty, the subscriber's. */
  1: list<i32> groups
  2: string subscriber
  3: optional Start start
  100: optional string after
}

struct FindCursorResponse {
  1: string cursor
  /** Messages before the cursor that the subscriber, if it exists, has not acknowledged. */
  2: i64 passed_over
  100: optional string causal_position
}

struct FindGroupsRequest {
  1: list<string> names
  100: optional string after
}

struct FindGroupsResponse {
  /** The id of each, in order. */
  1: list<i32> groups
  100: optional string causal_position
}

/** The messages that a subscriber has not acknowledged. */
struct Backlog {
  /** Those that are still kept. */
  1: i64 messages
  /** Of the oldest. */
  2: i64 age_ms
  /** From 0 to 1: how near the oldest is to its group's limit of time or size. */
  3: double retention_used
  /** Retention has dropped some. */
  4: bool lost
}

struct SubscriberInfo {
  1: string name
  /** Its subscription's, or else those in which it has acknowledged. */
  2: list<i32> groups
  /** Where a reader of those groups starts. */
  3: string cursor
  4: bool has_subscription
  5: Backlog backlog
}

struct ListSubscribersRequest {
  /** If set, only this one. */
  1: string subscriber
  100: optional string after
}

struct ListSubscribersResponse {
  /** By name. */
  1: list<SubscriberInfo> subscribers
  /** Groups that are left out: the node is not a member of them, or they have no majority. */
  2: list<i32> unseen_groups
  100: optional string causal_position
}

struct RewindRequest {
  1: string subscriber
  /** If empty, all of the subscriber's. One with a subscription moves as a whole. */
  2: list<i32> groups
  3: optional Start start
  100: optional string after
}

struct RewindResponse {
  100: optional string causal_position
}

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

  /**
   * Adds groups to a subscriber's subscription and drops others, at one point of
   * the merged order. The first change creates it, from the groups in which the
   * subscriber has acknowledged already. Always safe to retry.
   */
  ChangeSubscriptionResponse changeSubscription(1: ChangeSubscriptionRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Returns a subscriber's subscription. Always safe to retry. */
  SubscriptionResponse subscription(1: SubscriptionRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Returns the cursor of a place, to deliver from. Always safe to retry. */
  FindCursorResponse findCursor(1: FindCursorRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 5: Trimmed trimmed)

  /** Returns the ids of groups that the cluster file has named. Always safe to retry. */
  FindGroupsResponse findGroups(1: FindGroupsRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Returns subscribers, with or without a subscription, and their backlogs. Always safe to retry. */
  ListSubscribersResponse listSubscribers(1: ListSubscribersRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /**
   * Moves a subscriber back, or on. Cursors that were delivered before can no longer
   * be acknowledged. It needs feature level 2. A retry moves it there again.
   */
  RewindResponse rewind(1: RewindRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 5: Trimmed trimmed)

  /** Forgets a subscriber. Always safe to retry. */
  UnsubscribeResponse unsubscribe(1: UnsubscribeRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)
}

struct OpenSessionRequest {
  /** Only for Replicas.openSession. */
  1: string service_name
  100: optional string after
}

struct OpenSessionResponse {
  /** Opaque, and valid on any node. Whoever holds it can fetch its results. */
  1: binary session
  /** Use does not extend it. Move to a new session after half of this. */
  2: i64 life_ms
  100: optional string causal_position
}

/** Names a write, so that it runs once however often, and to whichever node, it is sent. */
struct RequestId {
  1: binary session
  /** From 1, and at most 16,384 above acked. To retry, send the very same request. */
  2: i64 number
  /** No number up to this will be retried. With one request at a time, it is number - 1. */
  3: i64 acked
}

struct StoreEntry {
  1: binary key
  2: binary value
  /** Each write raises it. A key never has the same version twice. */
  3: i64 version
  /** Of its last change, and of its creation. Revisions are 0 below feature level 2. */
  4: optional i64 revision = 0
  5: optional i64 create_revision = 0
  /** The key goes when this lease ends; 0 for none. */
  6: optional i64 lease = 0
  100: optional string causal_position
}

struct StoreReadRequest {
  1: binary key
  /** Read the key as it was at this revision; 0 for now. */
  2: optional i64 revision = 0
  100: optional string after
}

struct StoreWriteRequest {
  /** 1 to 4096 bytes. */
  1: binary key
  /** delete ignores it. */
  2: binary value
  /** Compare-and-set: the version that the key must have, 0 for absent. */
  3: optional i64 if_version
  4: optional RequestId id
  /** The key goes when this lease ends. With 0 it stays, whatever lease it had. */
  5: optional i64 lease = 0
  100: optional string after
}

struct StoreWriteResponse {
  /** The key's new version; 0 after a delete. */
  1: i64 version
  /** The write's place among all the store's writes. */
  2: optional i64 revision = 0
  100: optional string causal_position
}

/** The keys that start with prefix and lie from from_key to to_key. Both ends are included, and an empty one is open. */
struct KeyRange {
  1: binary from_key
  2: binary to_key
  3: binary prefix
}

struct RemoveRangeRequest {
  /** It must be set, so that no slip removes every key. */
  1: optional KeyRange keys
  2: optional RequestId id
  100: optional string after
}

struct RemoveRangeResponse {
  1: i64 removed
  2: i64 revision
  100: optional string causal_position
}

struct CountRequest {
  /** If unset, the whole store. */
  1: optional KeyRange keys
  /** These two are as in ScanRequest. */
  2: i64 revision
  3: bool per_partition
  100: optional string after
}

struct CountResponse {
  1: i64 count
  /** The revision that was read. */
  2: i64 revision
  100: optional string causal_position
}

struct PartitionsRequest {
  /** If set, only the partition that owns this key, present or not, is asked. */
  1: optional binary key
  100: optional string after
}

struct StorePartition {
  /** Its id, which it keeps. The first partitions count from 0, in the order of the cluster file. */
  1: i32 partition
  2: i64 keys
  /** What counts towards the quota: keys, values and 64 for each key. */
  3: i64 bytes
  /** The one in force; 0 for no limit. */
  4: i64 quota
}

struct PartitionsResponse {
  1: list<StorePartition> partitions
  100: optional string causal_position
}

struct CompactRequest {
  /** The oldest revision that stays readable. */
  1: i64 revision
  100: optional string after
}

struct CompactResponse {
  100: optional string causal_position
}

struct ScanRequest {
  /** Both ends are included, and an empty one is open. */
  1: binary from_key
  2: binary to_key
  3: binary prefix
  /** Entries in the page; 0 for no limit. */
  4: i32 max_entries
  /** 0 for 1 MiB; at most 16 MiB. A first entry is returned even if it is larger. */
  5: i32 max_bytes
  /** If the store has no shared ring, accept a page that is atomic in each partition only. */
  6: bool per_partition
  /** Read the store as it was at this revision; 0 for now. */
  7: optional i64 revision = 0
  /** Leaves the values out. */
  8: optional bool keys_only = false
  100: optional string after
}

struct ScanResponse {
  /** In key order. May be fewer than the limits allow: only next_key says whether there are more. */
  1: list<StoreEntry> entries
  /** from_key for the next page. Empty after the last. */
  2: binary next_key
  /** The revision that was read. Send it with each later page, and all the pages are one snapshot. */
  3: optional i64 revision = 0
  100: optional string causal_position
}

enum TxnTest {
  VERSION_IS = 1
  EXISTS = 2
  ABSENT = 3
  VALUE_IS = 4
  /** An absent key's revisions are 0. */
  REVISION_IS = 5
  CREATE_REVISION_IS = 6
  /** The value is a decimal integer, at least or at most number. An absent key counts as 0. */
  AT_LEAST = 7
  AT_MOST = 8
}

struct TxnCondition {
  1: TxnTest test
  2: binary key
  3: i64 version
  4: binary value
  5: optional i64 revision = 0
  6: optional i64 number = 0
}

enum TxnKind {
  READ = 1
  PUT = 2
  REMOVE = 3
  /** Adds delta to a decimal value. An absent key counts as 0. */
  ADD = 4
  /** These two take keys in place of key. */
  SCAN = 5
  REMOVE_RANGE = 6
}

struct TxnOp {
  1: TxnKind kind
  2: binary key
  3: binary value
  4: i64 delta
  /** PUT: as in StoreWriteRequest. */
  5: optional i64 lease = 0
  6: optional KeyRange keys
  /** SCAN: as in ScanRequest. */
  7: optional i32 max_entries = 0
  8: optional bool keys_only = false
}

struct TxnRequest {
  /** If one is false, else_ops run in place of ops. With no else_ops, the call then fails with CONFLICT. */
  1: list<TxnCondition> conditions
  /** They run in order, each seeing those before it. One that is refused does not stop the rest. */
  2: list<TxnOp> ops
  /** Bounds what reads and scans return; 0 for as much as is sure to fit a default frame; at most 16 MiB. */
  3: i32 max_bytes
  4: optional RequestId id
  5: optional list<TxnOp> else_ops
  /** If a write is refused, nothing changes and the call fails with that write's reason. */
  6: optional bool all_or_nothing = false
  100: optional string after
}

struct TxnOutcome {
  /** Unset if the operation succeeded. */
  1: optional Reason refused
  2: i64 version
  /** A read's value, or an add's sum. */
  3: binary value
  /** Of the key after the operation, as in StoreEntry. Unset for 0. */
  4: optional i64 revision
  5: optional i64 create_revision
  6: optional i64 lease
  /** SCAN: one page, as in ScanResponse. */
  7: optional list<StoreEntry> entries
  8: optional binary next_key
  /** REMOVE_RANGE: how many keys. */
  9: optional i64 removed
}

struct TxnResponse {
  /** One for each operation of the list that ran. */
  1: list<TxnOutcome> outcomes
  /** Of its writes, or the one that it read at. */
  2: optional i64 revision = 0
  /** Set if else_ops ran: the index of the first false condition. */
  3: optional i32 false_condition
  100: optional string causal_position
}

/** A time to live for the keys that are put under it, in any partitions. */
struct Lease {
  1: i64 lease
  2: i64 ttl_ms
  /** An estimate by wall clocks, which play no part in ending a lease. */
  3: i64 remaining_ms
  /** Of its grant. */
  4: i64 revision
  100: optional string causal_position
}

struct GrantLeaseRequest {
  /** At least 100. */
  1: i64 ttl_ms
  /** The id to give it; 0 lets the store choose. */
  2: i64 lease
  3: optional RequestId id
  100: optional string after
}

struct LeaseRequest {
  1: i64 lease
  100: optional string after
}

struct RevokeLeaseRequest {
  1: i64 lease
  2: optional RequestId id
  100: optional string after
}

struct RevokeLeaseResponse {
  /** At which its keys went. */
  1: i64 revision
  100: optional string causal_position
}

struct LeaseKeysRequest {
  1: i64 lease
  /** The last key of the page before; empty for the first. */
  2: binary after_key
  100: optional string after
}

struct LeaseKeysResponse {
  /** In order. */
  1: list<binary> keys
  2: bool more
  100: optional string causal_position
}

struct ListLeasesRequest {
  /** The last lease of the page before; 0 for the first. */
  1: i64 after_lease
  100: optional string after
}

struct ListLeasesResponse {
  /** By rising id. */
  1: list<Lease> leases
  2: bool more
  100: optional string causal_position
}

struct WatchRequest {
  /** One key, or a range. With neither, the whole store. */
  1: binary key
  2: optional KeyRange keys
  /** The first revision to report. With 0, the changes from now on. */
  3: i64 from_revision
  /** From the last response for the same keys, on any node. It overrides from_revision. */
  4: string cursor
  /** Also report the entry that each change replaced. */
  5: bool previous
  /** How long to wait for a first change, up to 60,000. */
  6: i32 wait_ms
  /** 0 for the most, 4 MiB. A first change is returned even if it is larger. */
  7: i32 max_bytes
  100: optional string after
}

struct StoreChange {
  /** The key afterwards. If it was removed, only key and revision are set. */
  1: StoreEntry entry
  2: bool removed
  /** If it was asked for, and the key was present. */
  3: optional StoreEntry previous
}

struct WatchResponse {
  /** In revision order, and whole revisions unless partial is set. With none, the response is progress. */
  1: list<StoreChange> changes
  /** Every change through this revision has now been reported. */
  2: i64 revision
  /** The changes are part of one revision that is larger than max_bytes. The next response goes on with it. */
  3: bool partial
  4: string cursor
  100: optional string causal_position
}

struct WatchStart {
  /** No other watch of the connection may have it. */
  1: i64 id
  /** Its wait_ms and max_bytes are ignored. */
  2: WatchRequest watch
}

struct WatchManyRequest {
  1: list<WatchStart> start
  /** Ids. They are stopped before any is started. */
  2: list<i64> stop
  /** How long to wait for a first update, up to 60,000. A later watchMany on the connection ends the wait. */
  3: i32 wait_ms
  100: optional string after
}

/** It has a page, or one of the exceptions of watch, which ends the watches. */
struct WatchUpdate {
  /** The watches that it is for. The first update of a watch says that it has started. */
  1: list<i64> ids
  2: optional WatchResponse page
  3: optional InvalidRequest invalid
  4: optional Unavailable unavailable
  5: optional Overloaded overloaded
  6: optional Refused refused
}

struct WatchManyResponse {
  1: list<WatchUpdate> updates
  100: optional string causal_position
}

/**
 * MRP-Store. Every call is linearizable, and any node takes any call. Reads and
 * scans are always safe to retry; a write is if it has an id. What uses a revision,
 * a lease, a KeyRange, keys_only, else_ops or all_or_nothing needs feature level 2.
 */
service Store {
  OpenSessionResponse openSession(1: OpenSessionRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  StoreEntry read(1: StoreReadRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused)

  /** Writes an absent key. */
  StoreWriteResponse insert(1: StoreWriteRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /** Writes a present key. */
  StoreWriteResponse update(1: StoreWriteRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /** Writes a key, present or not. */
  StoreWriteResponse put(1: StoreWriteRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /** Deletes a present key. Thrift reserves the word "delete". */
  StoreWriteResponse remove(1: StoreWriteRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /** Deletes every key of a range, at one revision. */
  RemoveRangeResponse removeRange(1: RemoveRangeRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /** Returns one page, which is atomic across partitions. Only a scan at a revision is Refused. */
  ScanResponse scan(1: ScanRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)

  /** Counts the keys of a range. */
  CountResponse count(1: CountRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)

  /** Says what each partition holds. They are asked in turn, so this is no snapshot. */
  PartitionsResponse partitions(1: PartitionsRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Drops the history before a revision. Always safe to retry. */
  CompactResponse compact(1: CompactRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)

  /** Starts a lease, which ends with its keys once it has not been renewed for its time to live. */
  Lease grantLease(1: GrantLeaseRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /** The lease then lasts for its time to live from when this was sent. Always safe to retry. */
  Lease renewLease(1: LeaseRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)

  /** Ends a lease, and deletes its keys at one revision. */
  RevokeLeaseResponse revokeLease(1: RevokeLeaseRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  Lease readLease(1: LeaseRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)

  /** Returns a page of the keys under a lease. */
  LeaseKeysResponse leaseKeys(1: LeaseKeysRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)

  /** Returns a page of all the leases. */
  ListLeasesResponse listLeases(1: ListLeasesRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Runs operations on any partitions as one atomic command. */
  TxnResponse txn(1: TxnRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /**
   * A long poll for the changes to some keys. Call it again with each response's cursor, to get
   * every change once. It is refused with COMPACTED if history no longer has them.
   */
  WatchResponse watch(1: WatchRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused)

  /**
   * One long poll for many watches, which the connection keeps from call to call. They all end
   * with the connection, or if a call fails. Start them again from their last cursors.
   */
  WatchManyResponse watchMany(1: WatchManyRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)
}

struct AppendRequest {
  /** Names of 1 to 255 bytes. The value goes to all of them atomically. */
  1: list<string> logs
  2: binary value
  3: optional RequestId id
  100: optional string after
}

struct AppendResponse {
  /** One for each log, from 0. */
  1: list<i64> positions
  100: optional string causal_position
}

struct LogReadRequest {
  1: string log
  2: i64 position
  100: optional string after
}

struct LogReadResponse {
  1: binary value
  100: optional string causal_position
}

struct LogRangeRequest {
  1: string log
  /** If unset, the oldest entry kept. */
  2: optional i64 position
  /** 0 for no limit. */
  3: i32 max_entries
  /** 0 for 1 MiB; at most 16 MiB. A first entry is returned even if it is larger. */
  4: i32 max_bytes
  /** At the end of the log, how long to wait for an entry, up to 60,000. */
  5: i32 wait_ms
  100: optional string after
}

struct LogRangeResponse {
  /** Of the first value. Go on from position plus the number of values. */
  1: i64 position
  /** Empty only at the end of the log. */
  2: list<binary> values
  /** The log holds the positions from first_position to end_position - 1. */
  3: i64 first_position
  4: i64 end_position
  100: optional string causal_position
}

struct ListLogsRequest {
  /** 0 for the first page, and then the last response's next_page. */
  1: i64 page
  100: optional string after
}

struct LogInfo {
  1: binary name
  /** The log holds the positions from first_position to end_position - 1. */
  2: i64 first_position
  3: i64 end_position
}

struct ListLogsResponse {
  /** Up to 4,096, in no order. May be empty though more follow. */
  1: list<LogInfo> logs
  /** 0 after the last. */
  2: i64 next_page
  100: optional string causal_position
}

struct TrimRequest {
  1: string log
  /** The first position to keep. */
  2: i64 position
  100: optional string after
}

struct TrimResponse {
  1: i64 first_position
  2: i64 end_position
  100: optional string causal_position
}

/**
 * dLog. Every call is linearizable, and any node takes any call. An append is safe
 * to retry if it has an id, and the other calls always are.
 */
service Log {
  OpenSessionResponse openSession(1: OpenSessionRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  AppendResponse append(1: AppendRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  LogReadResponse read(1: LogReadRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused)

  /** Returns a page of entries. With wait_ms, it follows the log's tail. */
  LogRangeResponse readRange(1: LogRangeRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused)

  /** Returns a page of the logs that have been appended to. It needs feature level 2. */
  ListLogsResponse listLogs(1: ListLogsRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Drops the entries below a position. Going back does nothing. */
  TrimResponse trim(1: TrimRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 9: ResultGone result_gone)
}

struct DescribeRequest {
  1: string service_name
  /** Has the node wait a moment for a placement of at least this epoch, or throw Unavailable. */
  2: optional i64 min_epoch = 0
  100: optional string after
}

struct PartitionInfo {
  1: list<i32> replicas
  /** Range partitioning: its lowest key. */
  2: binary from_key
  /** Names of logs that are pinned to it: those that are UTF-8, and any others. */
  3: list<string> logs
  4: optional list<binary> binary_logs
}

/** Gives a partition the points from its own up to those of the next span. */
struct Span {
  1: binary from_point
  2: i32 partition
}

/** Where a service's keys are, once some have moved. docs/protocols.md says how to find a key's point. */
struct Placement {
  /** It rises whenever keys change partitions. */
  1: i64 epoch
  /** Hash partitioning: how many partitions the service began with. Otherwise 0. */
  2: i32 first_count
  /** By rising point, from the empty one. A partition may have several, and ids may have gaps. */
  3: list<Span> spans
}

/** A service's partitioning, and the cluster's feature level. */
struct DescribeResponse {
  /** Those that the service began with, which place keys in epoch 0. This list never changes its length. */
  1: list<PartitionInfo> partitions
  /** Partitioned by key range rather than by hash. */
  2: bool by_range
  /** 0 if there is none: no request may then name several partitions. */
  3: i32 shared_ring
  4: i64 message_limit
  /** The feature level, which can rise. Nodes of the first release leave it 0. */
  5: optional i32 level = 0
  /** Unset in epoch 0. */
  6: optional Placement placement
  100: optional string causal_position
}

struct OpenRepliesRequest {
  /** A UDP port at the address that this connection comes from. */
  1: i32 port
  100: optional string after
}

struct OpenRepliesResponse {
  /** Marks the datagrams. The first holds the nonce for ReplyTo. */
  1: i64 channel
  /** If not empty, datagrams are sealed with it. */
  2: binary key
  100: optional string causal_position
}

/** Valid on the node that opened the channel, from the same address, until that node restarts. */
struct ReplyTo {
  1: i32 port
  2: i64 channel
  3: binary nonce
  /** Comes back with each reply. */
  4: i64 tag
  /** From feature level 2, has each datagram begin with a record that holds a causal position. */
  5: optional bool causal_positions
}

struct SubmitRequest {
  1: string service_name
  /** Ids, rising. Each runs every command, at the same point of the order. */
  2: list<i32> partitions
  /** Up to 4096. They are ordered as one, and run one after another. */
  3: list<binary> commands
  /** Runs them as queries, which need no id and take no reply_to. */
  4: bool read_only
  5: optional RequestId id
  /** Has the replicas answer over UDP. It needs an id. */
  6: optional ReplyTo reply_to
  /**
   * That of the placement that gave the partitions. A retry under the same id must repeat both.
   * Without it they are those of epoch 0, and the node takes the store's commands to their keys.
   */
  7: optional i64 epoch
  /** No earlier attempt under this id can have run, which spares a search if keys have moved. */
  8: optional bool first_attempt = false
  100: optional string after
}

/** One partition's results, one for each command. */
struct Results {
  1: list<binary> results
  100: optional string causal_position
}

struct SubmitResponse {
  /**
   * One for each partition. With a valid reply_to it is empty, and the call returns
   * once the request is ordered. An invalid one is ignored: open another channel.
   * So is one for txns that may return over 32 KiB, and any while keys move or
   * for which the node has chosen other partitions.
   */
  1: list<Results> partitions
  100: optional string causal_position
}

/** Commands for one partition. They are ordered as one, and run one after another. */
struct BundlePart {
  1: i32 partition
  2: list<binary> commands
  /** That of the placement that gave the partition. */
  3: i64 epoch
}

struct BundleRequest {
  1: string service_name
  /** Up to 256. Each succeeds or fails by itself, and they have no order among themselves. */
  2: list<BundlePart> parts
  3: bool read_only
  /** Writes need it. Part i has this number plus i, and may be retried under that by submit. */
  4: optional RequestId id
  100: optional string after
}

struct PartOutcome {
  /** Its index in the request. */
  1: i32 part
  /** One for each command, unless it failed. */
  2: list<binary> results
  /** Why it has no results. Send it again by submit, which serves more, and throws the exact exception. */
  3: optional string failure
  /** It failed, but has taken effect or may yet. */
  4: bool outcome_unknown
  /** It failed only because keys have moved, or are about to. */
  5: bool misrouted
}

struct BundleResponse {
  /** At least one. Each part's outcome comes once, within 20 seconds. */
  1: list<PartOutcome> outcomes
  100: optional string causal_position
}

struct CollectRequest {
  100: optional string after
}

struct FetchRequest {
  1: string service_name
  2: i32 partition
  3: RequestId id
  100: optional string after
}

struct QueryRequest {
  1: string service_name
  2: i32 partition
  3: list<binary> commands
  /** As in SubmitRequest. */
  4: optional i64 epoch
  100: optional string after
}

struct FollowRequest {
  1: string service_name
  2: i32 partition
  3: binary command
  /** The answer is held back while the result equals this. */
  4: binary stale
  /** Up to 60,000. */
  5: i32 wait_ms
  /** That of the placement that gave the partition. */
  6: optional i64 epoch
  100: optional string after
}

/** Batches of encoded commands, for the store, the log or a service of your own. */
service Replicas {
  DescribeResponse describe(1: DescribeRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  OpenSessionResponse openSession(1: OpenSessionRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Sends a nonce to a UDP port of the caller. */
  OpenRepliesResponse openReplies(1: OpenRepliesRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Orders commands and runs them. */
  SubmitResponse submit(1: SubmitRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 7: Refused refused, 8: SessionExpired session_expired,
    9: ResultGone result_gone)

  /**
   * Submits to many partitions at once, and returns the outcomes that come promptly. It is for
   * small commands, and for partitions of which this node has a replica. A connection has one
   * bundle at a time. Nodes of the first release lack this call.
   */
  BundleResponse submitBundle(1: BundleRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Waits for more outcomes of this connection's last bundle. */
  BundleResponse collect(1: CollectRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Returns results whose datagram was lost or too large. After Unavailable, submit again. */
  Results fetch(1: FetchRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 8: SessionExpired session_expired, 9: ResultGone result_gone)

  /** Runs queries on one partition, linearizably and without the log. */
  Results read(1: QueryRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 9: ResultGone result_gone)

  /** A read of one command, as a long poll. */
  Results follow(1: FollowRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded, 9: ResultGone result_gone)
}

struct NodeStatus {
  1: i32 id
  2: string client_addr
  3: string http_addr
  4: bool alive
  /** The build that it last connected with. Empty if that is not known, or serves only level 1. */
  5: optional string node_version = ""
  /** The highest feature level that this build serves, or 0 if the node has not been heard from. */
  6: optional i32 max_level = 0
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
  /** It is in real-time order with the rest of its set. False while that is being switched. */
  9: optional bool is_strict = false
  /** A plain group's name, if it has one. */
  10: optional string name = ""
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
  /** In this ring. Unset if the node could not measure it in time. */
  3: optional Backlog backlog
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
  /** Of the topology that the node runs the ring by. */
  16: i64 revision
  /** The acceptors that the ring has decided on. */
  17: list<i32> voters
  /** They are the ones that this revision names. */
  18: bool settled
}

struct RingSlot {
  1: i32 ring
  2: i64 slot
}

/** What a replica last heard from another of its partition. */
struct PeerStatus {
  1: i32 id
  2: bool up
  3: string state
  4: RingSlot applied
  5: RingSlot checkpoint
  6: string checkpoint_hash
}

struct ReplicaStatus {
  1: string service_name
  2: i32 partition
  /** "recovering", "replaying", "serving" or "stopped". */
  3: string state
  /** What it waits for, in plain words. */
  4: string problem
  /** They outlast their cause: hashes that differed, or a possible loss. */
  5: list<string> alarms
  /** Its position in the merged order, and the last slot that this covers in each ring. */
  6: RingSlot applied
  7: list<RingSlot> applied_tuple
  8: i64 sessions
  /** Its last durable checkpoint. Replicas have the same hash at the same position. */
  9: RingSlot checkpoint
  10: list<RingSlot> checkpoint_tuple
  11: string checkpoint_hash
  12: i64 checkpoint_bytes
  13: list<RingSlot> trim_points
  14: list<PeerStatus> peers
  /** Commands that it has run in the last few seconds. Every replica runs each write, and one runs a read. */
  15: optional double writes_per_second = 0
  16: optional double reads_per_second = 0
}

/** Keys of a service that are on their way to other partitions. */
struct MoveStatus {
  1: string service_name
  /** Bytes copied so far, and an estimate of the rest, which is 0 until one has been made. */
  2: i64 moved_bytes
  3: i64 left_bytes
  /** The partitions that keys are now leaving and joining. Both are -1 between two such parts. */
  4: i32 source
  5: i32 destination
  /** Why the keys do not move, in plain words. */
  6: string problem
}

struct StatusRequest {
  /** Lists them all, even if they take over 8 MiB and the reply may pass a default frame. */
  1: optional bool every_subscriber
  /** Asks the store's partitions what they hold, which takes half a second if one does not answer. */
  2: optional bool with_store_partitions
}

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
  /** Those that the answering node runs. */
  8: list<ReplicaStatus> replicas
  /** The cluster's feature level. 0 from a node that has not joined, or that serves only level 1. */
  9: optional i32 level = 0
  /** Those that have answered, if the request asks for them. */
  10: optional list<StorePartition> store_partitions
  /** Of the services that the answering node has a replica of. */
  11: optional list<MoveStatus> moves
  /** How many of the store's partitions were asked, and have not answered. */
  12: optional i32 silent_store_partitions = 0
}

struct PingRequest {
  /**
   * The cluster that the caller expects. A node of any other refuses this call, and every
   * later one on the connection, as an InvalidRequest with wrong_cluster.
   */
  1: optional string cluster_id
  100: optional string after
}

struct PingResponse {
  1: i32 node
  /** Bytes in the largest message that the cluster accepts. */
  2: i64 message_limit
  /** Unset by a node of the first release, which also ignores the request's. Its status has it. */
  3: optional string cluster_id = ""
  100: optional string causal_position
}

struct BackupRequest {
  /** Empty to begin a backup. After that, the id in the first response. */
  1: binary id
  /** The bytes received so far. A call may be repeated with the same offset. */
  2: i64 offset
  /** Ends the backup, whole or not, and frees what it holds. */
  3: bool release
}

struct BackupResponse {
  1: binary id
  /** Up to 1 MiB of the archive. Empty if none is ready yet: call again. */
  2: binary data
  /** The archive is whole. */
  3: bool done
  /** If not empty, why this backup cannot go on. Another may succeed. */
  4: string failure
}

/** Read-only views of a node, and backups. */
service Admin {
  /** Returns this node's view of the cluster. It needs no majority. */
  StatusResponse status(1: StatusRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /** Returns at once, whatever the state of the rings. It tells a slow node from a dead one. */
  PingResponse ping(1: PingRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)

  /**
   * Begins, reads or releases an archive of the whole cluster, for `mrpd restore`. Any node
   * takes the id. A backup with no call for a minute is released.
   */
  BackupResponse backup(1: BackupRequest request) throws (
    1: InvalidRequest invalid, 2: WrongNode wrong_node, 3: Unavailable unavailable,
    4: Overloaded overloaded)
}
