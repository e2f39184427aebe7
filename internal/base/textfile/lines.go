package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// Lines yields the lines of a text, empty ones too, without their LF or CRLF.
// The last line needs no newline. A line cut short by a read error is withheld.
//
//	for lines.Next() {
//		use(lines.Number(), lines.Bytes())
//	}
//	return lines.Err()
type Lines struct {
	in     *bufio.Reader
	maxLen int
	line   []byte
	number int
	err    error // io.EOF after the last line
}

// NewLines reads r through NewReader. A line of more than maxLen bytes, not
// counting its ending, is an error, and is never held whole in memory.
func NewLines(r io.Reader, maxLen int) *Lines {
	return &Lines{in: bufio.NewReaderSize(NewReader(r), 64<<10), maxLen: maxLen}
}

// Next advances to the next line. It returns false at the end or on an error.
func (l *Lines) Next() bool {
	if l.err != nil {
		return false
	}
	l.line = l.line[:0]
	err := bufio.ErrBufferFull
	// The one byte over maxLen may be the CR of a CRLF.
	for errors.Is(err, bufio.ErrBufferFull) && len(l.line)-1 <= l.maxLen {
		var part []byte
		part, err = l.in.ReadSlice('\n')
		l.line = append(l.line, part...)
	}
	switch {
	case err == nil:
		l.line = bytes.TrimSuffix(l.line[:len(l.line)-1], []byte("\r"))
	case errors.Is(err, io.EOF):
		l.err = io.EOF
		if len(l.line) == 0 {
			return false
		}
	case !errors.Is(err, bufio.ErrBufferFull):
		l.err = fmt.Errorf("line %d: %w", l.number+1, err)
		return false
	}
	if len(l.line) > l.maxLen {
		l.err = fmt.Errorf("line %d is longer than the limit of %d bytes", l.number+1, l.maxLen)
		return false
	}
	l.number++
	return true
}

// Bytes returns the current line. The next call of Next overwrites it.
func (l *Lines) Bytes() []byte { return l.line }

// Number returns the number of the current line, counting from 1.
func (l *Lines) Number() int { return l.number }

// Err returns the error that stopped Next, which names its line, or nil at the
// end of the text.
func (l *Lines) Err() error {
	if errors.Is(l.err, io.EOF) {
		return nil
	}
	return l.err
}
