// Package paxos is Ring Paxos for one member of one ring. A Core takes
// messages, ticks and disk completions, and returns what to store and send. It
// has no I/O, goroutine, clock or global randomness, so the simulator runs the
// very code that a node does.
//
// # The normal path
//
// A proposer's batch travels along the route to the coordinator, and each member
// on the way keeps a copy (proposer.go). The coordinator gives it an instance
// and a slot, rules on duplicates, and sends Phase 2A along the route, with the
// bytes only for members that lack them (coordinator.go). Acceptors forward it
// at once, store it, and then send their votes after it. The one that completes
// a majority sends the decision (acceptor.go).
//
// # Votes are for prefixes
//
// Each entry names the ballot of the one before it, and is accepted only on top
// of that very entry. So two logs that share an entry share all before it, one
// vote covers every instance up to its own, and an old ballot's value cannot
// surface behind a newer one's. A coordinator counts votes only for entries of
// its own ballot; the ones it inherited are decided with them.
//
// Phase 1 must leave the coordinator with every value that may have been chosen.
// Rather than send those values along, an acceptor promises only to a candidate
// whose log is at least as advanced as its own (election.go).
//
// # The rest
//
// peers.go, choke.go and route.go watch the members and choose the route. rest.go and
// pulse.go let an idle ring do without heartbeats. repair.go fills gaps. rebuild.go
// restores an acceptor that may have forgotten, history.go goes on after a majority has,
// and voters.go changes the acceptors. skip.go is the ring's side of rate leveling,
// elapsed.go counts time, and sync.go serves linearizable reads.
package paxos
