# Nothing frees space unless it is asked to. Node 4 only takes writes.
rings:
  - {id: 1, acceptors: &all [1, 2, 3], proposers: &front [1, 2, 3, 4], retention: {acked: true}}
  - {id: 10, acceptors: *all}
  - {id: 11, acceptors: *all, proposers: *front}
  - {id: 12, acceptors: *all}
  - {id: 21, acceptors: *all}
store:
  checkpoint_every: 1h
  shared_ring: 10
  partitions: [{ring: 11, replicas: *all}, {ring: 12, replicas: *all}]
log:
  checkpoint_every: 1h
  partitions: [{ring: 21, replicas: *all}]
