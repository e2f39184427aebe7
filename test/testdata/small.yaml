# One of everything that writes files.
rings:
  - {id: 1, acceptors: &all [1, 2, 3]}
  - {id: 2, acceptors: *all, storage: async}
  - {id: 3, acceptors: *all, retention: {acked: true}}
  - {id: 11, acceptors: *all}
  - {id: 21, acceptors: *all}
store:
  checkpoint_every: 200ms
  partitions: [{ring: 11, replicas: *all}]
log:
  checkpoint_every: 200ms
  partitions: [{ring: 21, replicas: *all}]
