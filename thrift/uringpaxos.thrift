/*
 * The standalone API of URingPaxos, which mrpd serves so that its clients work
 * unchanged. Calls carry no service prefix: do not use a multiplexed protocol.
 *
 * A refused call gets a TApplicationException that names the cause. New
 * programs should use mrpd.thrift, where a retry is safe.
 */

namespace go uringpaxos
namespace py uringpaxos
namespace java io.github.mrpd.uringpaxos

enum ControlType {
  SUBSCRIBE = 0
  UNSUBSCRIBE = 1
  PREPARE = 2
}

struct Control {
  1: i32 id
  2: ControlType type
  /** A set of learners. */
  3: i32 group
  4: i32 ring
}

struct Value {
  1: binary cmd
  /** A skip is accepted and never delivered: rings level their own rates. */
  2: optional bool skip
  /** Changes what a set of learners delivers. Such a value is not itself delivered. */
  3: optional Control control
}

struct Decision {
  1: i32 ring
  /** The message's seq in its ring. */
  2: i64 instance
  /** Unset if there was nothing to deliver. */
  3: optional Value value
}

service URingPaxos {
  /**
   * Multicasts to the lowest plain ring that the node proposes to. Returns the
   * message's instance, 0 for a skip or a control, or -1 if it is not known to
   * be decided within 3 s.
   */
  i64 propose(1: Value value)

  /** As propose, but replies as soon as the value is queued. */
  void nb_propose(1: Value value)

  /**
   * Takes the next decision of the node's merged plain rings from one queue that
   * all callers share, waiting for up to timeout milliseconds.
   */
  Decision deliver(1: i32 timeout)

  /** As deliver, with no wait. */
  Decision nb_deliver()

  /** The application has checkpointed up to here. A restarted node's queue resumes after it. */
  void safe(1: i32 ring, 2: i64 instance)
}
