# One of everything that the released build keeps. Groups 3 and 4 are for `mrpd verify`.
rings:
  - {id: 1, acceptors: &all [1, 2, 3]}
  - {id: 2, acceptors: *all}
  - {id: 3, acceptors: [2, 3, 1]}
  - {id: 4, acceptors: [3, 1, 2], storage: async}
  - {id: 10, acceptors: *all}
  - {id: 11, acceptors: *all}
  - {id: 12, acceptors: [2, 3, 1]}
  - {id: 21, acceptors: [3, 1, 2]}
store:
  shared_ring: 10
  checkpoint_every: 500ms
  partitions: [{ring: 11, replicas: *all}, {ring: 12, replicas: *all}]
log:
  checkpoint_every: 500ms
  partitions: [{ring: 21, replicas: *all}]
