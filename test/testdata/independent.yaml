# Services with no shared ring, on one node.
rings:
  - {id: 11, acceptors: [1]}
  - {id: 12, acceptors: [1]}
  - {id: 21, acceptors: [1]}
  - {id: 22, acceptors: [1]}
store:
  partitions:
    - {ring: 11, replicas: [1]}
    - {ring: 12, replicas: [1]}
log:
  partitions:
    - {ring: 21, replicas: [1]}
    - {ring: 22, replicas: [1]}
