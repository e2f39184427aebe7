# Each service has partitions that share no node. Nodes 3 and 6 together are a minority
# of everything, and nodes 4 to 6 are none of the store's acceptors but partition 1's.
rings:
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [4, 5, 6]}
  - {id: 13, acceptors: [2, 3, 1]}
  - {id: 20, acceptors: [4, 1, 5]}
  - {id: 21, acceptors: [3, 1, 2]}
  - {id: 22, acceptors: [6, 4, 5]}
store:
  shared_ring: 10
  checkpoint_every: 500ms
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [4, 5, 6]}
    - {ring: 13, replicas: [1, 2, 3]}
log:
  shared_ring: 20
  checkpoint_every: 500ms
  partitions:
    - {ring: 21, replicas: [1, 2, 3]}
    - {ring: 22, replicas: [4, 5, 6]}
