# Every key, out of order, in each of its spellings.
merge: {m: 010, delta: 1.5ms, lambda: 1e4}
limits: {message: 1 mib}
services:
  ledger:
    partitions: [{ring: 30, replicas: &three [3, 2, 1]}]
rings:
  - {id: 30, acceptors: *three, learners: [1, 2, 3], batch: 0}
  - {id: 2, acceptors: [2], storage: memory, batch: off}
  - id: 1
    acceptors: [3, 1, 2]
    proposers: [4]
    learners: [6, 5]
    storage: async
    retention: {time: 1d12h, size: none, acked: true}
    batch: 32KB
    disk: ssd-1
  - {id: 10, acceptors: [1], lead: 85ms}
  - {id: 11, acceptors: [1]}
  - {id: 12, acceptors: [2]}
  - {id: 13, acceptors: [2]}
  - {id: 21, acceptors: [1]}
  - {id: 22, acceptors: [2]}
store:
  partitioning: range
  shared_ring: 10
  checkpoint_every: 2m
  quota: 1.5GiB
  partitions:
    - {ring: 11, replicas: [4]}
    - {ring: 12, replicas: [5], from: 007}
    - {ring: 13, replicas: [6], from: !!binary "/wA="}
log:
  segments: sync
  partitions:
    - {ring: 21, replicas: [1]}
    - {ring: 22, replicas: [2], logs: ["null", "été: \"x\"\n", a]}
