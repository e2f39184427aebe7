package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"
)

func asUTF16(s string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + s)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestDecode(t *testing.T) {
	long := strings.Repeat("é𝄞\uFFFD\r\n", 3000)
	for name, c := range map[string]struct {
		in, want string
		err      error
	}{
		"empty":          {},
		"plain":          {in: "a\r\nb", want: "a\r\nb"},
		"binary":         {in: "\xff\x00\xfe", want: "\xff\x00\xfe"},
		"half a mark":    {in: "\xef\xbb", want: "\xef\xbb"},
		"UTF-8":          {in: "\uFEFFa\xff\uFEFF", want: "a\xff\uFEFF"},
		"only a mark":    {in: "\xff\xfe"},
		"UTF-16 LE":      {in: asUTF16(long, binary.LittleEndian), want: long},
		"UTF-16 BE":      {in: asUTF16(long, binary.BigEndian), want: long},
		"odd length":     {in: "\xff\xfea\x00b", want: "a", err: errUTF16},
		"half a pair":    {in: "\xff\xfea\x00\x34\xd8", want: "a", err: errUTF16},
		"lone surrogate": {in: "\xff\xfea\x00\x34\xd8b\x00", want: "a", err: errUTF16},
		"UTF-32 LE":      {in: "\xff\xfe\x00\x00a\x00\x00\x00", err: errUTF32},
	} {
		t.Run(name, func(t *testing.T) {
			if got, err := Decode([]byte(c.in)); string(got) != c.want || !errors.Is(err, c.err) {
				t.Errorf("got %.40q, %v; want %.40q, %v", got, err, c.want, c.err)
			}
		})
	}
}

// typed holds what was typed so far. To read on would block, so it fails the test.
type typed struct {
	t    *testing.T
	text string
	eof  bool // report the end once, as a terminal does
}

func (r *typed) Read(p []byte) (int, error) {
	if r.text == "" {
		if !r.eof {
			r.t.Error("waited for input that was not needed")
		}
		r.eof = false
		return 0, io.EOF
	}
	n := copy(p, r.text)
	r.text = r.text[n:]
	return n, nil
}

func TestALineNeedsNoLaterInput(t *testing.T) {
	for _, in := range []string{"\n", "\xef\n", "\xff\n", "\uFEFF\n", asUTF16("\n", binary.LittleEndian), asUTF16("𝄞\n", binary.BigEndian)} {
		if !NewLines(&typed{t: t, text: in}, 10).Next() {
			t.Errorf("%q gave no line", in)
		}
	}
}

func TestTheEndIsReadOnce(t *testing.T) {
	for _, in := range []string{"", "\xef", "\xff", "\xff\xfe", "a"} {
		if _, err := readLines(&typed{t: t, text: in, eof: true}, 10); err != nil {
			t.Errorf("%q: %v", in, err)
		}
	}
}

func readLines(r io.Reader, maxLen int) ([]string, error) {
	var out []string
	lines := NewLines(r, maxLen)
	for lines.Next() {
		out = append(out, string(lines.Bytes()))
		if lines.Number() != len(out) {
			return out, errors.New("wrong line number")
		}
	}
	return out, lines.Err()
}

func TestLines(t *testing.T) {
	const limit = 128<<10 - 1 // a CRLF after this many bytes straddles two buffers
	full := strings.Repeat("x", limit)
	for name, c := range map[string]struct {
		in   string
		want []string
		err  string
	}{
		"empty":            {},
		"blank lines":      {in: "\n\r\na\n\n", want: []string{"", "", "a", ""}},
		"no final newline": {in: "a\r\nb", want: []string{"a", "b"}},
		"other CRs stay":   {in: "a\rb\r\r\nc\r", want: []string{"a\rb\r", "c\r"}},
		"UTF-16":           {in: asUTF16("é\r\nb\r\n", binary.LittleEndian), want: []string{"é", "b"}},
		"at the limit":     {in: full + "\r\n" + full, want: []string{full, full}},
		"over the limit":   {in: "a\n" + full + "x\nb\n", want: []string{"a"}, err: "line 2 is longer than the limit of 131071 bytes"},
		"far over":         {in: full + full + full, err: "line 1 is longer"},
		"cut short":        {in: asUTF16("a\nb", binary.BigEndian) + "\x00", want: []string{"a"}, err: "line 2: the text is marked as UTF-16"},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := readLines(strings.NewReader(c.in), limit)
			if !slices.Equal(got, c.want) {
				t.Errorf("got %.20q, want %.20q", got, c.want)
			}
			if (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
				t.Errorf("got error %v, want %q", err, c.err)
			}
		})
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"", "a\n", "\uFEFFa", "\xff\xfe\x34\xd8\x1e\xdd", "\xfe\xff\xd8\x34", "é𝄞"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		whole, err := Decode(in)
		drip, dripErr := io.ReadAll(NewReader(iotest.OneByteReader(bytes.NewReader(in))))
		if !bytes.Equal(whole, drip) || !errors.Is(err, dripErr) {
			t.Fatalf("at once %q, %v; byte by byte %q, %v", whole, err, drip, dripErr)
		}
		if utf8.Valid(in) {
			if back, err := Decode([]byte(asUTF16(string(in), binary.BigEndian))); err != nil || !bytes.Equal(back, in) {
				t.Fatalf("through UTF-16: %q, %v", back, err)
			}
		}
	})
}
