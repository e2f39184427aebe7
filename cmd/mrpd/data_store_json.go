package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mrpd/mrpd/client"
)

// A jsonEntry is a key as read, scan and export print it, and as import and txn take it.
type jsonEntry struct {
	Key         *string      `json:"key,omitempty"`
	KeyBase64   []byte       `json:"key_base64,omitempty"`
	Value       *string      `json:"value,omitempty"`
	ValueBase64 []byte       `json:"value_base64,omitempty"`
	Version     *jsonVersion `json:"version,omitempty"`
	// These are left out if they are zero, as they are below feature level 2.
	Revision       *jsonNumber `json:"revision,omitempty"`
	CreateRevision *jsonNumber `json:"create_revision,omitempty"`
	Lease          *jsonNumber `json:"lease,omitempty"`
}

func entryOf(e client.Entry) jsonEntry {
	j := jsonEntry{Version: new(jsonVersion(e.Version)), Revision: unlessZero(e.Revision), CreateRevision: unlessZero(e.CreateRevision), Lease: unlessZero(e.Lease)}
	j.Key, j.KeyBase64 = textOrBase64([]byte(e.Key))
	j.Value, j.ValueBase64 = textOrBase64(e.Value)
	return j
}

// scannedOf is entryOf, with or without the value.
func scannedOf(e client.Entry, keyOnly bool) jsonEntry {
	j := entryOf(e)
	if keyOnly {
		j.Value, j.ValueBase64 = nil, nil
	}
	return j
}

func (j *jsonEntry) key() (string, error) {
	key, err := eitherField("key", j.Key, j.KeyBase64)
	return string(key), err
}

func (j *jsonEntry) value() ([]byte, error) { return eitherField("value", j.Value, j.ValueBase64) }

func (j *jsonEntry) hasValue() bool { return j.Value != nil || j.ValueBase64 != nil }

// eitherField undoes textOrBase64.
func eitherField(name string, text *string, base64 []byte) ([]byte, error) {
	switch {
	case text != nil && base64 != nil:
		return nil, fmt.Errorf(`it has both "%s" and "%[1]s_base64"`, name)
	case text != nil:
		return []byte(*text), nil
	case base64 == nil:
		return nil, fmt.Errorf(`it needs "%s" or "%[1]s_base64"`, name)
	}
	return base64, nil
}

// fieldRules say what a field of some type takes.
var fieldRules = map[reflect.Kind]string{reflect.Bool: "it is true or false", reflect.Struct: "it is a list of objects"}

// decodeObject parses one JSON object. It refuses what encoding/json would drop or
// alter in silence.
func decodeObject(data []byte, into any) error {
	switch text := bytes.TrimSpace(data); {
	case len(text) == 0:
		return errors.New("it is empty")
	case bytes.IndexByte(text, 0) >= 0:
		return errors.New("it has NUL bytes, as in UTF-16 with no byte-order mark; save the text as UTF-8")
	case !utf8.Valid(text):
		return errors.New("it is not UTF-8; save the text as UTF-8, and put other bytes in a _base64 field")
	case text[0] == '[':
		return errors.New("it is a JSON array, not an object; jq -c '.[]' turns one into an object a line")
	case text[0] != '{':
		return fmt.Errorf("it is not a JSON object: it starts with %.20q", text)
	case hasLoneSurrogate(text):
		return errors.New(`it has half of a \u surrogate pair; put bytes that are not text in a _base64 field`)
	}
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	err := d.Decode(into)
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		rule := cmp.Or(fieldRules[e.Type.Kind()], "keys and values are strings, and other fields whole numbers")
		return fmt.Errorf("%q cannot be a JSON %s; %s", e.Field[strings.LastIndex(e.Field, ".")+1:], e.Value, rule)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the JSON object is not closed; is it cut short? An import needs each on one line, as jq -c prints it")
	}
	if err != nil {
		return fmt.Errorf("bad JSON: %s", strings.TrimPrefix(err.Error(), "json: "))
	}
	if bytes.HasPrefix(data[d.InputOffset():], []byte("\r{")) {
		return errors.New("its lines end with CR alone; save it with LF or CRLF")
	}
	if _, err := d.Token(); !errors.Is(err, io.EOF) {
		return errors.New("there is more after the JSON object")
	}
	return refuseRepeats(data)
}

// refuseRepeats fails if an object in valid JSON has a field twice, in any case of letters.
func refuseRepeats(data []byte) error {
	var open [][][]byte // for each enclosing object, its fields so far: few, as all are known
	var last []byte     // the latest string, which before a colon is a field's name
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '{':
			open = append(open, nil)
		case '}':
			open = open[:len(open)-1]
		case '"':
			start := i
			for i++; data[i] != '"'; i++ {
				if data[i] == '\\' {
					i++
				}
			}
			last = data[start : i+1]
		case ':':
			if bytes.IndexByte(last, '\\') >= 0 {
				var name string
				_ = json.Unmarshal(last, &name) // it is valid
				last = []byte(`"` + name + `"`)
			}
			fields := &open[len(open)-1]
			if slices.ContainsFunc(*fields, func(f []byte) bool { return bytes.EqualFold(f, last) }) {
				return fmt.Errorf("it has %s twice", last)
			}
			*fields = append(*fields, last)
		}
	}
	return nil
}

// hasLoneSurrogate reports whether JSON text escapes half a character.
func hasLoneSurrogate(data []byte) bool {
	// half is 1 if an escape of a high surrogate starts b, 2 for a low one, and else 0.
	half := func(b []byte) int {
		if len(b) < 6 || b[0] != '\\' || b[1] != 'u' || b[2]|0x20 != 'd' {
			return 0
		}
		return (strings.IndexByte("89abcdef", b[3]|0x20) + 4) / 4
	}
	for i := 0; i < len(data); i++ {
		switch {
		case data[i] != '\\':
		case half(data[i:]) == 0:
			i++
		case half(data[i:]) == 1 && half(data[i+6:]) == 2:
			i += 11
		default:
			return true
		}
	}
	return false
}
