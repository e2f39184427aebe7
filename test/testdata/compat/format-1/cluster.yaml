rings:
  - {id: 1, acceptors: [1, 2, 3], retention: {time: none}}
  - {id: 2, acceptors: [1, 2, 3], retention: {time: none}}
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [1, 2, 3]}
  - {id: 21, acceptors: [1, 2, 3]}
store:
  shared_ring: 10
  checkpoint_every: 1h
  partitions: [{ring: 11, replicas: [1, 2, 3]}, {ring: 12, replicas: [1, 2, 3]}]
log:
  checkpoint_every: 1h
  partitions: [{ring: 21, replicas: [1, 2, 3]}]
