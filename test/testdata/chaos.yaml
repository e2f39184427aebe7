# The default cluster, made to forget quickly: a node that was away for a few seconds
# finds the rings trimmed, and needs a peer's checkpoint.
rings:
  - {id: 1, acceptors: [1, 2, 3], retention: {size: 128KiB}, strict: true}
  - {id: 2, acceptors: [2, 3, 1], retention: {size: 128KiB}, strict: true}
  - {id: 3, acceptors: [3, 1, 2], retention: {size: 128KiB}}
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [2, 3, 1]}
  - {id: 12, acceptors: [3, 1, 2]}
  - {id: 20, acceptors: [3, 1, 2]}
  - {id: 21, acceptors: [1, 2, 3]}
  - {id: 22, acceptors: [2, 3, 1]}
store:
  strict: true
  shared_ring: 10
  checkpoint_every: 2s
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [1, 2, 3]}
log:
  shared_ring: 20
  checkpoint_every: 2s
  partitions:
    - {ring: 21, replicas: [1, 2, 3]}
    - {ring: 22, replicas: [1, 2, 3]}
