# What every suite runs on: three nodes, and a strict store of four partitions.
version: 1

rings:
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [2, 3, 1]}
  - {id: 13, acceptors: [3, 1, 2]}
  - {id: 14, acceptors: [2, 1, 3]}

store:
  strict: true
  partitioning: hash
  shared_ring: 10
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [1, 2, 3]}
    - {ring: 13, replicas: [1, 2, 3]}
    - {ring: 14, replicas: [1, 2, 3]}
