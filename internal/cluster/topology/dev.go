package topology

const devFile = `
rings:
  - {id: 1, acceptors: [1, 2, 3], strict: true}
  - {id: 2, acceptors: [1, 2, 3], strict: true}
  - {id: 3, acceptors: [1, 2, 3], strict: true}
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [1, 2, 3]}
  - {id: 20, acceptors: [1, 2, 3]}
  - {id: 21, acceptors: [1, 2, 3]}
  - {id: 22, acceptors: [1, 2, 3]}
store:
  strict: true
  shared_ring: 10
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [1, 2, 3]}
log:
  shared_ring: 20
  partitions:
    - {ring: 21, replicas: [1, 2, 3]}
    - {ring: 22, replicas: [1, 2, 3]}
`

// Dev returns the default cluster of `mrpd dev`: three nodes in every role,
// plain groups 1 to 3, and a store and a log of two partitions each. The groups
// and the store are strict.
func Dev() *Cluster {
	c, err := Parse("the dev cluster", []byte(devFile))
	if err != nil {
		panic(err)
	}
	return c
}
