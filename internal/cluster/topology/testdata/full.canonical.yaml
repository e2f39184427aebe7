version: 1

rings:
  - id: 1
    acceptors: [3, 1, 2]
    proposers: [4]
    learners: [5, 6]
    storage: async
    retention: {time: 36h, size: none, acked: true}
    lead: 0
    batch: 32KB
    disk: "ssd-1"
  - id: 2
    acceptors: [2]
    proposers: [2]
    learners: [2]
    storage: memory
    retention: {time: 7d, size: 128MiB, acked: false}
    lead: 0
    batch: off
  - id: 10
    acceptors: [1]
    proposers: [1, 4, 5, 6]
    learners: [4, 5, 6]
    storage: sync
    lead: 85ms
    batch: 1MiB
  - id: 11
    acceptors: [1]
    proposers: [1, 4]
    learners: [4]
    storage: sync
    lead: 0
    batch: 1MiB
  - id: 12
    acceptors: [2]
    proposers: [2, 5]
    learners: [5]
    storage: sync
    lead: 0
    batch: 1MiB
  - id: 13
    acceptors: [2]
    proposers: [2, 6]
    learners: [6]
    storage: sync
    lead: 0
    batch: 1MiB
  - id: 21
    acceptors: [1]
    proposers: [1]
    learners: [1]
    storage: sync
    lead: 0
    batch: 1MiB
  - id: 22
    acceptors: [2]
    proposers: [2]
    learners: [2]
    storage: sync
    lead: 0
    batch: 1MiB
  - id: 30
    acceptors: [3, 2, 1]
    proposers: [1, 2, 3]
    learners: [1, 2, 3]
    storage: sync
    lead: 0
    batch: off

log:
  partitioning: hash
  checkpoint_every: 30s
  cache: 200MB
  segments: sync
  partitions:
    - {ring: 21, replicas: [1]}
    - {ring: 22, replicas: [2], logs: ["a", "null", "été: \"x\"\n"]}

store:
  partitioning: range
  shared_ring: 10
  checkpoint_every: 2m
  quota: 1536MiB
  partitions:
    - {ring: 11, replicas: [4]}
    - {ring: 12, replicas: [5], from: "007"}
    - {ring: 13, replicas: [6], from: !!binary "/wA="}

services:
  "ledger":
    partitioning: hash
    checkpoint_every: 30s
    partitions:
      - {ring: 30, replicas: [1, 2, 3]}

merge: {m: 10, delta: 1500us, lambda: 10000}
limits: {message: 1MiB}
