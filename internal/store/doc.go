// Package store is the acceptors' storage: their promises and votes. It is not the
// key-value store, which is services/mrpstore.
//
// Its invariants:
//
//   - A Write is atomic, and a ring's Writes take effect in order.
//   - A promise is synced before it is acknowledged, in every storage mode. So are a sync ring's entries.
//   - No loss is silent. A ring that may lack something that was acknowledged opens with
//     Forgot set, and a read that meets damage makes sure that it will.
//   - Nothing is acknowledged after a write or a sync has failed.
//   - Below feature level 2, only format 1 is written.
//
// A Folder is a node's data folder, a Disk is where some of its rings live, and a Log is one
// ring's share of a Disk. A committer gathers the Logs' Writes, and a journal stores them.
// Files can be lost without a word, so every record has a checksum, and the folder's manifest
// says what each disk ought to hold. docs/formats.md has the layout.
//
// Start with log.go, committer.go and journal.go. The files named format1 serve only
// clusters that are still at feature level 1.
package store
