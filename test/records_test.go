package test

import (
	"fmt"
	"strings"

	"github.com/mrpd/mrpd/client"
)

const (
	small = "test/testdata/small.yaml"
	// recordMark starts every record, so that a test can find one in a file.
	recordMark = "acknowledged record "
)

// records are values that a scenario on small.yaml has had acknowledged: each as a
// message of group 1, a key and an entry of a log.
type records struct {
	*scenario
	count int
}

func recordText(i int) string { return fmt.Sprint(recordMark, i, strings.Repeat(".", 4<<10)) }

func (r *records) add(via uint32, n int) {
	r.t.Helper()
	c := r.connect(r.Node(via).Endpoint, patience)
	defer c.Close()
	for range n {
		value := []byte(recordText(r.count))
		_, err := c.Multicast(r.ctx, 1, value)
		r.must(err)
		_, err = c.Store().Put(r.ctx, fmt.Sprint(r.count), value)
		r.must(err)
		_, err = c.Log().Append(r.ctx, "records", value)
		r.must(err)
		r.count++
	}
}

// want checks that a node serves exactly the records, in all three forms.
func (r *records) want(via uint32) {
	r.t.Helper()
	c := r.connect(r.Node(via).Endpoint, patience)
	defer c.Close()
	got := map[string][]string{"group": nil, "store": nil, "log": nil}
	for m, err := range c.Deliver(client.Subscription{Groups: []uint32{1}}).All(r.ctx) {
		r.must(err)
		got["group"] = append(got["group"], string(m.Data))
	}
	for e, err := range c.Log().Range(r.ctx, "records", 0) {
		r.must(err)
		got["log"] = append(got["log"], string(e.Value))
	}
	for i := range r.count {
		e, err := c.Store().Read(r.ctx, fmt.Sprint(i))
		r.must(err)
		got["store"] = append(got["store"], string(e.Value))
	}
	for form, values := range got {
		if len(values) != r.count {
			r.t.Fatalf("node %d has %d records in the %s, want %d", via, len(values), form, r.count)
		}
		for i, value := range values {
			if value != recordText(i) {
				r.t.Fatalf("node %d serves %.40q as record %d of the %s", via, value, i, form)
			}
		}
	}
}
