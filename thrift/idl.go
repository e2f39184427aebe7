// Package thrift holds mrpd's interface definitions. The packages below it are
// generated from them.
package thrift

import _ "embed" // for the IDL files

//go:generate ./generate.sh

// Native is the text of mrpd.thrift.
//
//go:embed mrpd.thrift
var Native string

// URingPaxos is the text of uringpaxos.thrift.
//
//go:embed uringpaxos.thrift
var URingPaxos string
