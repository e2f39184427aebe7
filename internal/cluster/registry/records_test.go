package registry

import (
	"bytes"
	"reflect"
	"testing"
)

// Records as format 1 writes them. Every later version must read these.
const (
	goldenTopology = `{"format":1,"value":{"cluster_id":"0123456789abcdef0123456789abcdef","revision":1,"file":"version: 1\n"}}`
	goldenNode     = `{"format":1,"value":{"first_folder":"a","folder":"b","peer_addr":"h:1","client_addr":"h:2","http_addr":"h:3"}}`
	goldenAlive    = `{"format":1,"value":{"process":"p","folder":"b","peer_addr":"h:1"}}`
	goldenTree     = `{"format":1,"value":{"crc32":2411938970,"znodes":{"/a":"","/a/b":"x"}}}`
)

func golden[T record](t *testing.T, text string, want T) {
	t.Helper()
	if got, err := decode[T]("p", []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s reads as %+v, %v", text, got, err)
	}
}

func TestFormatOne(t *testing.T) {
	golden(t, goldenTopology, topologyRecord{"0123456789abcdef0123456789abcdef", 1, "version: 1\n", ""})
	golden(t, goldenNode, nodeRecord{Folders{First: "a", Current: "b"}, "h:1", "h:2", "h:3"})
	golden(t, goldenAlive, aliveRecord{"p", "b", "h:1", Report{}})
	golden(t, goldenTree, treeRecord{2411938970, map[string]string{"/a": "", "/a/b": "x"}})
}

func roundTrip[T record](t *testing.T, data []byte) {
	if r, err := decode[T]("p", data); err == nil {
		// An empty list and an absent one are written alike.
		if again, err := decode[T]("p", encode(r)); err != nil || !bytes.Equal(encode(again), encode(r)) {
			t.Errorf("%s reads as %+v, %v", encode(r), again, err)
		}
	}
}

func FuzzRecords(f *testing.F) {
	for _, seed := range []string{goldenTopology, goldenNode, goldenAlive, goldenTree, "", "null", `{"format":2}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		roundTrip[topologyRecord](t, data)
		roundTrip[nodeRecord](t, data)
		roundTrip[aliveRecord](t, data)
		roundTrip[lossRecord](t, data)
		roundTrip[treeRecord](t, data)
	})
}
