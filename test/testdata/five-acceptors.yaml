rings:
  - {id: 1, acceptors: [1, 2, 3, 4, 5]}
  - {id: 2, acceptors: [3, 4, 5, 1, 2]}
  - {id: 3, acceptors: [5, 4, 3, 2, 1]}
