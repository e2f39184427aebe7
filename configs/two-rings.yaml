# The paper's figure of Multi-Ring Paxos. Learners L1 and L2 (nodes 7 and 8)
# deliver rings 1 and 2, in the same order. L3 (node 9) delivers ring 2 only.
version: 1

rings:
  - {id: 1, acceptors: [1, 2, 3], learners: [7, 8]}
  - {id: 2, acceptors: [4, 5, 6], learners: [7, 8, 9]}
