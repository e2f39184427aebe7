# Three nodes in every role: the cluster that `mrpd dev` runs. It stays available
# with any one node down.
version: 1

rings:
  # Plain multicast groups, in real-time order with each other (docs/order.md).
  - {id: 1, acceptors: [1, 2, 3], strict: true}
  - {id: 2, acceptors: [1, 2, 3], strict: true}
  - {id: 3, acceptors: [1, 2, 3], strict: true}
  # The store's rings.
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [1, 2, 3]}
  # The log's rings.
  - {id: 20, acceptors: [1, 2, 3]}
  - {id: 21, acceptors: [1, 2, 3]}
  - {id: 22, acceptors: [1, 2, 3]}

store:
  strict: true
  partitioning: hash
  shared_ring: 10 # orders the commands that span partitions
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [1, 2, 3]}

log:
  partitioning: hash
  shared_ring: 20
  partitions:
    - {ring: 21, replicas: [1, 2, 3]}
    - {ring: 22, replicas: [1, 2, 3]}
