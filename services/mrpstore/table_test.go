package mrpstore

import "testing"

// The keys differ round the end of the head, where padding looks like zero bytes.
func TestItemsSortAsTheirKeysDo(t *testing.T) {
	const stem = "0123456789abcd"
	keys := []string{"", "\x00", "0", stem}
	for i := len(keys) - 1; len(keys[i]) < headBytes+2; i++ {
		keys = append(keys, keys[i]+"\x00", keys[i]+"a")
	}
	for _, a := range keys {
		for _, b := range keys {
			if got := less(newItem(record{data: a + "value", keyLen: int32(len(a))}, 1), probe(b)); got != (a < b) {
				t.Errorf("less(%q, %q) is %v", a, b, got)
			}
		}
	}
}
