package main

import (
	"regexp"
	"testing"

	"github.com/mrpd/mrpd/client"
)

func TestStorePartitions(t *testing.T) {
	startServices(t)
	contains(t, expect(t, "store partitions --json", "", 0), `{"partition":1,"keys":0,"bytes":0,"share":0,`)
	for _, key := range []string{"pb", "pa", "pc", "pe"} {
		expect(t, "store put "+key+" four", "", 0)
	}
	load := regexp.MustCompile(`,"writes_per_second":[0-9.]+,"reads_per_second":[0-9.]+`)
	printed := func(line string) string { return load.ReplaceAllString(expect(t, line, "", 0), ",LOAD") }
	equal(t, printed("store partitions --json"), `{"partition":0,"keys":1,"bytes":70,"share":0.25,"quota":4194304,LOAD}
{"partition":1,"keys":3,"bytes":210,"share":0.75,"quota":4194304,LOAD}
`)
	equal(t, printed("store partitions pa --json"), `{"partition":1,"keys":3,"bytes":210,"quota":4194304,LOAD}`+"\n")
	contains(t, expect(t, "store partitions", "", 0), "PARTITION", "75.0%", "MiB")
	expect(t, "store partitions a b", "", 2)
	contains(t, expect(t, "status", "", 0), "STORE PARTITION", "75.0%", "WRITES/S")
}

func TestAMoveIsDescribed(t *testing.T) {
	m := client.MoveStatus{Service: "store", Source: -1, Destination: -1}
	equal(t, describeMove(m), "Keys of store are moving: 0 B copied")
	m.MovedBytes, m.LeftBytes, m.Source, m.Destination, m.Problem = 1<<20, 3<<20, 0, 2, "no room"
	equal(t, describeMove(m), "Keys of store are moving: 1 MiB copied, about 3 MiB left; now from partition 0 to 2; held up: no room")
}
