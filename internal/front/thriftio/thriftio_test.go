package thriftio

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
	idl "github.com/mrpd/mrpd/thrift"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func refusal(err error) []byte {
	e := NewEncoder(Binary, 0)
	e.Refuse(Header{Name: "Multicast:multicast"}, err)
	return e.Frame()[FrameHeader:]
}

func TestFaultsSurviveTheWire(t *testing.T) {
	kinds := []error{fault.ErrInvalid, fault.ErrWrongNode, fault.ErrUnavailable, fault.ErrOutcomeUnknown, fault.ErrOverloaded, fault.ErrFull}
	for _, kind := range kinds {
		got := Reply(refusal(fault.New(kind, "100%% why")), nil)
		for _, other := range kinds {
			if errors.Is(got, other) != errors.Is(kind, other) || got.Error() != "100% why" {
				t.Errorf("%v came back as %q, with Is(%v) = %v", kind, got, other, errors.Is(got, other))
			}
		}
	}
	for _, want := range []error{&fault.Trimmed{Group: 3, Oldest: "c", Lost: true}, &fault.OutOfOrder{Group: 2, Expected: 9}} {
		if got := Reply(refusal(fmt.Errorf("wrapped: %w", want)), nil); !reflect.DeepEqual(got, want) {
			t.Errorf("got %#v, want %#v", got, want)
		}
	}
	for _, err := range []error{errors.New("odd"), errors.Join(fault.ErrUnavailable, fault.ErrOutcomeUnknown)} {
		if got := Reply(refusal(err), nil); !errors.Is(got, fault.ErrOutcomeUnknown) {
			t.Errorf("%q came back as a promise of no effect", err)
		}
	}
}

// Refuse and Reply rely on each exception having one id, and on every call
// declaring those that the server can raise outside a handler.
func TestEveryCallDeclaresTheSameIDs(t *testing.T) {
	ids := map[string]int{
		"InvalidRequest": idInvalid, "WrongNode": idWrongNode, "Unavailable": idUnavailable,
		"Overloaded": idOverloaded, "Trimmed": idTrimmed, "OutOfOrder": idOutOfOrder,
	}
	calls := strings.Split(idl.Native, " request)")[1:]
	if len(calls) == 0 {
		t.Fatal("no calls found")
	}
	for _, call := range calls {
		throws, _, _ := strings.Cut(call, ")")
		for name, id := range ids {
			if (id <= idOverloaded || strings.Contains(throws, name)) && !strings.Contains(throws, fmt.Sprintf("%d: %s ", id, name)) {
				t.Errorf("%s is not field %d in%s)", name, id, throws)
			}
		}
	}
}

// modest fails if f allocates out of proportion to its input.
func modest(t *testing.T, input []byte, f func()) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	if n := after.TotalAlloc - before.TotalAlloc; n > 1<<20+500*uint64(len(input)) {
		t.Errorf("%d bytes of input allocated %d", len(input), n)
	}
}

func FuzzRequest(f *testing.F) {
	for _, p := range []Protocol{Binary, Compact} {
		e := NewEncoder(p, 0)
		e.write(Header{"Multicast:multicast", thrift.CALL, 1}, 1, &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{{}, []byte("x")}, Sender: "s"})
		f.Add(p == Compact, e.Frame()[FrameHeader:])
	}
	const header = "\x80\x01\x00\x01\x00\x00\x00\x01m\x00\x00\x00\x00"
	for _, rest := range []string{
		"\x0c\x00\x01\x0f\x00\x02\x0b\x07\xff\xff\xff",                 // a huge list
		"\x0c\x00\x01\x0f\x00\x02\x00\x00\x01\xff\xff",                 // of items that take no room
		"\x0c\x00\x01\x0f\x00\x02\x0b\x00\x00\x00\x01\x7f\xff\xff\xff", // a huge item
		"\x0b\x00\x09\x7f\xff\xff\xff",                                 // a huge unknown field
		strings.Repeat("\x0c\x00\x09", 1000),                           // deep nesting
	} {
		f.Add(false, []byte(header+rest))
	}
	f.Add(false, []byte("\x7f\xff\xff\xffname"))
	f.Add(true, []byte("\x82\x21\x00\xff\xff\xff\xff\x07name"))
	f.Add(true, []byte("\x82\x21\x00\x01m\x1c\x29\xf8\xff\xff\xff\x07"))
	f.Fuzz(func(t *testing.T, compact bool, msg []byte) {
		p := Binary
		if compact {
			p = Compact
		}
		modest(t, msg, func() {
			d := NewDecoder(p, msg)
			if _, err := ReadHeader(t.Context(), d); err == nil {
				_ = new(mrpd.MulticastMulticastArgs).Read(t.Context(), d)
			}
			var seen bytes.Buffer
			s := NewScanner(p, bufio.NewReaderSize(bytes.NewReader(msg), 16), &seen)
			if _, err := s.Header(t.Context()); err == nil {
				_ = s.Body(t.Context())
			}
			if !bytes.Equal(seen.Bytes(), msg[:s.Offset()]) {
				t.Errorf("the scan copied %q of %q", seen.Bytes(), msg)
			}
		})
	})
}

func FuzzReply(f *testing.F) {
	e := NewEncoder(Binary, 0)
	e.write(Header{"deliver", thrift.REPLY, 0}, 0, &mrpd.DeliverResponse{Messages: []*mrpd.Delivery{{Data: []byte("x")}}})
	f.Add(e.Frame()[FrameHeader:])
	f.Add(refusal(&fault.Trimmed{}))
	f.Add(refusal(thrift.NewTApplicationException(thrift.UNKNOWN_METHOD, "what")))
	f.Fuzz(func(t *testing.T, msg []byte) {
		modest(t, msg, func() { _ = Reply(msg, new(mrpd.DeliverResponse)) })
	})
}

func TestEveryKindOfRefusalHasItsNumberInTheIDL(t *testing.T) {
	for reason, kind := range map[mrpd.Reason]error{
		mrpd.Reason_NOT_FOUND: fault.ErrNotFound, mrpd.Reason_ALREADY_EXISTS: fault.ErrExists, mrpd.Reason_CONFLICT: fault.ErrConflict,
		mrpd.Reason_FULL: fault.ErrFull, mrpd.Reason_TRIMMED: fault.ErrTrimmed, mrpd.Reason_PAST_END: fault.ErrPastEnd,
		mrpd.Reason_NOT_A_NUMBER: fault.ErrNotNumber, mrpd.Reason_SUM_OVERFLOW: fault.ErrOverflow, mrpd.Reason_OMITTED: fault.ErrOmitted,
	} {
		if got := Reason(kind); got != reason {
			t.Errorf("%q is sent as %v, not %v", kind, got, reason)
		}
	}
}
