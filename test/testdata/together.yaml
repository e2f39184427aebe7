# The groups and the partitioning of apart.yaml, on other nodes.
rings:
  - {id: 1, acceptors: &all [5, 6, 7], learners: *all}
  - {id: 2, acceptors: *all, learners: *all, storage: async}
  - {id: 10, acceptors: *all}
  - {id: 11, acceptors: *all}
  - {id: 12, acceptors: *all, storage: memory}
  - {id: 30, acceptors: *all}
  - {id: 31, acceptors: *all}
  - {id: 32, acceptors: *all}
store:
  shared_ring: 10
  partitions: [{ring: 11, replicas: *all}, {ring: 12, replicas: *all}]
log:
  shared_ring: 30
  partitions: [{ring: 31, replicas: *all, logs: [left]}, {ring: 32, replicas: *all, logs: [right]}]
