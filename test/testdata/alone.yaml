# One node, which keeps little.
rings:
  - {id: 1, acceptors: [1], retention: {size: 64MiB}}
  - {id: 11, acceptors: [1]}
  - {id: 21, acceptors: [1]}
store:
  partitions: [{ring: 11, replicas: [1]}]
log:
  partitions: [{ring: 21, replicas: [1]}]
