# No node holds every partition or every group.
rings:
  - {id: 1, acceptors: [1, 2, 3], learners: [1, 2, 3]}
  - {id: 2, acceptors: [2, 3, 4], learners: [1, 2, 3, 4]}
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [2, 3, 4]}
  - {id: 20, acceptors: [1, 2, 3]}
  - {id: 21, acceptors: [1, 2, 3]}
  - {id: 22, acceptors: [2, 3, 4]}
store:
  shared_ring: 10
  partitions: [{ring: 11, replicas: [1, 2]}, {ring: 12, replicas: [3, 4]}]
log:
  shared_ring: 20
  partitions: [{ring: 21, replicas: [1, 2], logs: [left]}, {ring: 22, replicas: [3, 4], logs: [right]}]
