# A store over four regions, as in the paper's experiment on horizontal scaling.
# Region r has nodes r1, r2 and r3, and holds the keys that start with its name.
# A command on one region's keys is ordered within that region.
version: 1

rings:
  - {id: 1, acceptors: [11, 12, 13]} # eu-west
  - {id: 2, acceptors: [21, 22, 23]} # us-east
  - {id: 3, acceptors: [31, 32, 33]} # us-west-1
  - {id: 4, acceptors: [41, 42, 43]} # us-west-2

  # The global ring orders commands that span regions. With its acceptors in
  # three regions, it keeps a majority when any one region is lost.
  - id: 10
    acceptors: [21, 11, 31]
    # The one-way delay to the farthest replica, plus delta. Local commands then
    # need not wait for this ring; commands that span regions pay the lead.
    lead: 100ms

store:
  partitioning: range
  shared_ring: 10
  partitions:
    - {ring: 1, replicas: [11, 12, 13]}
    - {ring: 2, replicas: [21, 22, 23], from: us-east/}
    - {ring: 3, replicas: [31, 32, 33], from: us-west-1/}
    - {ring: 4, replicas: [41, 42, 43], from: us-west-2/}

merge: {m: 1, delta: 20ms}
