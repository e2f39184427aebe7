package topology

// A Level is a cluster's feature level. It names the formats that nodes may write and
// send, so it is raised only once every node can read them, and it never falls.
// Any value below Level2, zero included, stands for the first level.
type Level uint8

// Level2 goes with version 2 of the formats.
const Level2 Level = 2
