package topology

import (
	"strings"
	"testing"
	"time"
)

func TestKeysOfLevel2(t *testing.T) {
	const plain = "rings: [{id: 1, acceptors: [1]RING}, {id: 2, acceptors: [1]}]\nstore: {partitions: [{ring: 2, replicas: [1]}]STORE}"
	file := func(ring, store string) *Cluster {
		return parse(t, strings.NewReplacer("RING", ring, "STORE", store).Replace(plain))
	}
	bare := file("", "")
	same(t, bare.Service(StoreService).History, History{5 * time.Minute, 256 << 20})
	same(t, file("", ", history: {time: 1h}").Service(StoreService).History, History{time.Hour, 256 << 20})
	if stored := string(bare.Marshal()); strings.Contains(stored, "strict") || strings.Contains(stored, "history") {
		t.Errorf("level 1 cannot read this:\n%s", stored)
	}
	same(t, file(", strict: false", ", history: {time: 5m}").CheckLevel(Level1), nil)

	for named, c := range map[string]*Cluster{
		"ring 1: strict":         file(", strict: true", ""),
		"service store: strict":  file("", ", strict: true"),
		"service store: history": file("", ", history: {size: 1MiB}"),
	} {
		same(t, parse(t, string(c.Marshal())), c)
		same(t, c.Within(Level1), bare)
		same(t, c.CheckLevel(Level2), nil)
		if err := c.CheckLevel(Level1); err == nil || !strings.Contains(err.Error(), named+" needs feature level 2") {
			t.Errorf("%s at level 1: got %v", named, err)
		}
	}
}
