package main

import "testing"

func TestSubscriber(t *testing.T) {
	devOf(t, "rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}]")
	expect(t, "deliver", "", exitUsage, "--name")
	expect(t, "deliver --name a", "", exitFailed, "no subscription")
	contains(t, expect(t, "subscriber add a 1,2", "", exitDone), "GROUPS", "1,2")
	expect(t, "multicast 1 one", "", exitDone)
	contains(t, expect(t, "subscriber drop a 1 --json", "", exitDone), `{"name":"a","groups":[2],"cursor":"`)
	expect(t, "multicast 1 no", "", exitDone)
	expect(t, "multicast 2 two", "", exitDone)
	equal(t, expect(t, "deliver --name a", "", exitDone), "one\ntwo\n")

	// A run with nothing to print still acknowledges the change that it has passed.
	before := expect(t, "subscriber drop a 2 --json", "", exitDone)
	contains(t, before, `"groups":[]`)
	equal(t, expect(t, "deliver --name a", "", exitDone), "")
	if after := expect(t, "subscriber show a --json", "", exitDone); after == before {
		t.Errorf("the subscriber is still %s", after)
	}
	expect(t, "subscriber add a 9", "", exitFailed, "unknown group 9")
	expect(t, "subscriber delete a", "", exitDone)
	expect(t, "subscriber show a", "", exitNotFound, "no subscription")
}
