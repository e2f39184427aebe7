package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// wholeFloat matches a whole number as Python and spreadsheets write a float. One of more than
// 15 digits may have been rounded, and 1.000 may mean a thousand.
var wholeFloat = regexp.MustCompile(`^(-?\d{1,15})\.0$`)

// digitsOf returns 15 for each of the JSON values 15, 15.0 and "15". The caller parses the result.
func digitsOf(value []byte) string {
	text := strings.Trim(string(value), `"`)
	if m := wholeFloat.FindStringSubmatch(text); m != nil {
		return m[1]
	}
	return text
}

// A jsonInteger is an amount or a count. It is read from a string too, since that is how the
// store prints a number that it holds.
type jsonInteger int64

func (n *jsonInteger) UnmarshalJSON(text []byte) error {
	v, err := strconv.ParseInt(digitsOf(text), 10, 64)
	if err != nil { // the decoder adds the field's name to an error of this type
		return &json.UnmarshalTypeError{Value: fmt.Sprintf("value of %.40q", strings.Trim(string(text), `"`)), Type: reflect.TypeFor[int64]()}
	}
	*n = jsonInteger(v)
	return nil
}

// A jsonNumber is a revision or a lease's id. It is printed as a string, because jq and
// JavaScript round numbers above 2⁵³, and is read from a string or a number.
type jsonNumber uint64

func unlessZero(n uint64) *jsonNumber {
	if n == 0 {
		return nil
	}
	return new(jsonNumber(n))
}

func (n jsonNumber) MarshalJSON() ([]byte, error) {
	return json.Marshal(strconv.FormatUint(uint64(n), 10))
}

func (n *jsonNumber) UnmarshalJSON(text []byte) error {
	v, err := strconv.ParseUint(digitsOf(text), 10, 63)
	if err != nil {
		return fmt.Errorf("%.40s is not a revision or a lease's id, which are whole numbers from 0 to 2^63-1", text)
	}
	*n = jsonNumber(v)
	return nil
}

// A jsonVersion is printed as a number, and is read from a string too.
type jsonVersion uint64

func (n *jsonVersion) UnmarshalJSON(text []byte) error {
	v, err := strconv.ParseUint(digitsOf(text), 10, 64)
	if err != nil {
		return fmt.Errorf(`"version" is a whole number from 0, not %.40s`, text)
	}
	*n = jsonVersion(v)
	return nil
}

// revisionFlag adds a flag that takes a revision, and returns its value: 0 if it is not given.
func revisionFlag(cmd *cobra.Command, name, usage string) *uint64 {
	r := new(revisionValue)
	cmd.Flags().Var(r, name, usage)
	return (*uint64)(r)
}

// A revisionValue is a revision on the command line. It refuses 0, which the client would
// take to mean now.
type revisionValue uint64

func (r *revisionValue) Set(text string) error {
	v, err := strconv.ParseUint(text, 10, 63)
	if err != nil || v == 0 {
		return errors.New("a revision is a whole number from 1, as a write prints it with --json")
	}
	*r = revisionValue(v)
	return nil
}

// String is empty until the flag is given, since it has no default.
func (r *revisionValue) String() string {
	if *r == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(*r), 10)
}

func (r *revisionValue) Type() string { return "revision" }
