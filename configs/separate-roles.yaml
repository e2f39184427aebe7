# One plain group with one role for each node. Clients multicast through node 4
# and deliver from node 5 or 6. Nodes 1 to 3 only vote and keep the messages.
version: 1

rings:
  - id: 1
    acceptors: [1, 2, 3]
    proposers: [4]
    learners: [5, 6]
