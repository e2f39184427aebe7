package thriftio

import (
	"context"
	"fmt"
	"unicode/utf8"
)

// NewReplyEncoder returns an Encoder whose strings are always UTF-8. Names are any bytes
// in Go, but in other languages one bad string makes a whole reply unreadable.
func NewReplyEncoder(p Protocol) *Encoder {
	e := NewEncoder(p, 0)
	e.escapes = true
	return e
}

// WriteString writes s. In a reply, each byte that is not UTF-8 is spelled as in \xff.
func (e *Encoder) WriteString(ctx context.Context, s string) error {
	if e.escapes && !utf8.ValidString(s) {
		s = escape(s)
	}
	return e.TProtocol.WriteString(ctx, s)
}

func escape(s string) string {
	var text []byte
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && size == 1 {
			text = fmt.Appendf(text, `\x%02x`, s[0])
		} else {
			text = append(text, s[:size]...)
		}
		s = s[size:]
	}
	return string(text)
}
