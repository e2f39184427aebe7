# Node 1 is all of partition 0. Nothing is saved but by a clean stop.
rings:
  - {id: 10, acceptors: [2, 3, 4]}
  - {id: 11, acceptors: [1]}
  - {id: 12, acceptors: [2, 3, 4]}
store:
  partitioning: range
  shared_ring: 10
  checkpoint_every: 1000h
  partitions:
    - {ring: 11, replicas: [1]}
    - {ring: 12, replicas: [2, 3, 4], from: m}
