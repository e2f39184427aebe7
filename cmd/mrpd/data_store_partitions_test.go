package main

import "testing"

func TestStorePartitions(t *testing.T) {
	startServices(t)
	contains(t, expect(t, "store partitions --json", "", 0), `{"partition":1,"keys":0,"bytes":0,"share":0,`)
	for _, key := range []string{"pb", "pa", "pc", "pe"} {
		expect(t, "store put "+key+" four", "", 0)
	}
	equal(t, expect(t, "store partitions --json", "", 0), `{"partition":0,"keys":1,"bytes":70,"share":0.25,"quota":4194304}
{"partition":1,"keys":3,"bytes":210,"share":0.75,"quota":4194304}
`)
	equal(t, expect(t, "store partitions pa --json", "", 0), `{"partition":1,"keys":3,"bytes":210,"quota":4194304}`+"\n")
	contains(t, expect(t, "store partitions", "", 0), "PARTITION", "75.0%", "MiB")
	expect(t, "store partitions a b", "", 2)
}
