rings:
  - {id: 30, acceptors: [1, 2, 3]}
  - {id: 31, acceptors: [1, 2, 3]}
  - {id: 32, acceptors: [1, 2, 3]}
services:
  ledger:
    partitioning: range
    shared_ring: 30
    partitions:
      - {ring: 31, replicas: [1, 2, 3]}
      - {ring: 32, replicas: [1, 2, 3], from: m}
