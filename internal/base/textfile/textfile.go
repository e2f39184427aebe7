// Package textfile reads text as people save it. It acts only on what the text
// itself declares with a byte-order mark, and never guesses an encoding.
package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var (
	errUTF16 = errors.New("the text is marked as UTF-16 but is damaged or cut short; save it as UTF-8")
	errUTF32 = errors.New("the text is marked as UTF-32; save it as UTF-8")
)

// Decode returns what NewReader would read from data.
func Decode(data []byte) ([]byte, error) {
	return io.ReadAll(NewReader(bytes.NewReader(data)))
}

// NewReader strips a UTF-8 byte-order mark from r, and turns UTF-16 that has a
// mark into UTF-8. Other input passes unchanged, except for little-endian
// UTF-32, which would pass for UTF-16 and is refused. Damaged UTF-16 is an
// error, never a replacement character.
//
// The reader waits for no byte that it does not need, so it suits a terminal or
// a pipe.
func NewReader(r io.Reader) io.Reader {
	return &reader{raw: bufio.NewReader(r)}
}

type reader struct {
	raw  *bufio.Reader
	text io.Reader // nil until the first Read
	err  error     // what ended the input while looking for a mark
}

func (r *reader) Read(p []byte) (int, error) {
	if r.text == nil {
		r.text = r.decoder()
	}
	return r.text.Read(p)
}

func (r *reader) decoder() io.Reader {
	rest := readerFunc(r.readRaw)
	switch {
	case r.skip("\xef\xbb\xbf"):
		return rest
	case r.skip("\xff\xfe\x00\x00"):
		return readerFunc(func([]byte) (int, error) { return 0, errUTF32 })
	case r.skip("\xff\xfe"):
		return fromUTF16(rest, unicode.LittleEndian, binary.LittleEndian)
	case r.skip("\xfe\xff"):
		return fromUTF16(rest, unicode.BigEndian, binary.BigEndian)
	}
	return rest
}

// skip consumes mark if the input starts with it. It looks at one byte at a
// time, and stops at the first that differs.
func (r *reader) skip(mark string) bool {
	for i := range len(mark) {
		if r.err != nil && r.raw.Buffered() <= i {
			return false
		}
		head, err := r.raw.Peek(i + 1)
		if err != nil {
			r.err = err
			return false
		}
		if head[i] != mark[i] {
			return false
		}
	}
	_, _ = r.raw.Discard(len(mark)) // buffered, so it cannot fail
	return true
}

// readRaw does not read past an end that skip has met: a terminal reports it
// only once.
func (r *reader) readRaw(p []byte) (int, error) {
	if r.err != nil && r.raw.Buffered() == 0 {
		return 0, r.err
	}
	return r.raw.Read(p)
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func fromUTF16(r io.Reader, e unicode.Endianness, order binary.ByteOrder) io.Reader {
	return transform.NewReader(r, strictUTF16{unicode.UTF16(e, unicode.IgnoreBOM).NewDecoder(), order})
}

// strictUTF16 hands its decoder whole characters only, since the decoder would
// silently replace anything else.
type strictUTF16 struct {
	transform.Transformer
	order binary.ByteOrder
}

func (s strictUTF16) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	whole, damaged := s.wholeCharacters(src)
	nDst, nSrc, err = s.Transformer.Transform(dst, src[:whole], true)
	switch {
	case err != nil || whole == len(src):
		return nDst, nSrc, err
	case damaged || atEOF:
		return nDst, nSrc, errUTF16
	}
	return nDst, nSrc, transform.ErrShortSrc
}

// wholeCharacters returns the length of the valid start of src, and whether what
// follows is wrong rather than incomplete.
func (s strictUTF16) wholeCharacters(src []byte) (n int, damaged bool) {
	for n+2 <= len(src) {
		unit := rune(s.order.Uint16(src[n:]))
		switch {
		case !utf16.IsSurrogate(unit):
			n += 2
		case n+4 > len(src):
			return n, false
		case utf16.DecodeRune(unit, rune(s.order.Uint16(src[n+2:]))) == '\uFFFD':
			return n, true
		default:
			n += 4
		}
	}
	return n, false
}
