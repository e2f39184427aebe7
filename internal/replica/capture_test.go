package replica

import (
	"errors"
	"testing"
)

func TestCaptureRefusesASlotThatIsPassed(t *testing.T) {
	c := startCluster(t, apart)
	c.caller(2, "store").add("a")
	c.wantValue(2, "a", 1)
	if _, err := c.node(2).Capture(t.Context(), "store", 0, 1); !errors.Is(err, ErrPassed) {
		t.Fatalf("got %v", err)
	}
}

func TestSessionOfAnotherCluster(t *testing.T) {
	c := startCluster(t, apart)
	client := c.caller(2, "store")
	request := client.request([]int{0}, false, []byte("command"))
	(&Host{cfg: Config{ClusterID: "another"}}).tag(&request.Session)
	_, submitted := client.once(request)
	_, fetched := c.node(2).Fetch(t.Context(), "store", 0, request.Session, 1)
	if !errors.Is(submitted, errForeign) || !errors.Is(fetched, errForeign) {
		t.Fatalf("got %v and %v", submitted, fetched)
	}
}
