package logcmd

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// formatVersion starts every command and result.
const formatVersion = 1

// Encode returns the command's bytes. Integers are varints, and a string is its
// length, then its bytes.
//
//	format (one byte, 1) | kind | n | n × log name | body
//
//	Append       value
//	Read, Trim   position
//	List         page
//	Range        position | oldest (0 or 1) | limit | max bytes
//	Info, Usage  (nothing)
func (c *Command) Encode() []byte { return c.Append(nil) }

// Append implements command.Command.
func (c *Command) Append(b []byte) []byte {
	b = wire.AppendUint(append(slices.Grow(b, c.maxSize()), formatVersion), c.Kind)
	b = wire.AppendUint(b, len(c.Logs))
	for _, name := range c.Logs {
		b = wire.AppendBytes(b, name)
	}
	switch c.Kind {
	case Append:
		b = wire.AppendBytes(b, c.Value)
	case Read, Trim, List:
		b = wire.AppendUint(b, c.Position)
	case Range:
		b = wire.AppendBool(wire.AppendUint(b, c.Position), c.Oldest)
		b = wire.AppendUint(wire.AppendUint(b, c.Limit), c.MaxBytes)
	}
	return b
}

// maxSize returns an upper bound on the length of the encoding.
func (c *Command) maxSize() int {
	n := 25 + len(c.Value)
	for _, name := range c.Logs {
		n += 2 + len(name)
	}
	return n
}

// Decode parses a command and checks all that does not depend on the cluster's
// limits. Its value aliases b.
func Decode(b []byte) (Command, error) {
	if err := wire.CheckFormat(b, "log", formatVersion); err != nil {
		return Command{}, err
	}
	r := wire.NewReader(b[1:])
	c := Command{Kind: Kind(r.Uint8())}
	n := r.Count()
	if n > MaxFanout {
		r.Fail("%d logs are above the limit of %d", n, MaxFanout)
	}
	for ; n > 0 && r.Err() == nil; n-- {
		c.Logs = append(c.Logs, string(r.Bytes()))
	}
	switch c.Kind {
	case Append:
		c.Value = r.Bytes()
	case Read, Trim, List:
		c.Position = r.Uint()
	case Range:
		c.Position, c.Oldest, c.Limit, c.MaxBytes = r.Uint(), r.Bool(), r.Uint32(), r.Uint32()
	}
	if err := r.Close(); err != nil {
		return Command{}, invalid("log command: %v", err)
	}
	return c, c.check()
}
