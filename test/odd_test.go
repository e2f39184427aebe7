package test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
)

func TestPythonMeetsOddNamesExceptionsAndAnotherCluster(t *testing.T) {
	t.Parallel()
	ctx, file := within(t, patience), filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(file, []byte(`
rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}, {id: 3, acceptors: [1]}]
log: {partitions: [{ring: 2, replicas: [1], logs: [plain, !!binary "/w=="]}, {ring: 3, replicas: [1], logs: [!!binary "/Q=="]}]}`), 0o600))
	var addrs []string
	for range 2 {
		d, err := node.StartDev(ctx, node.DevConfig{Dir: t.TempDir(), File: file})
		must(t, err)
		t.Cleanup(func() { must(t, d.Close()) })
		addrs = append(addrs, d.ClientAddrs()...)
	}

	c, err := client.New(client.Config{Addrs: addrs[:1]})
	must(t, err)
	defer c.Close()
	for _, name := range []string{"\xff", "\xfd"} { // a node refuses an append to the wrong partition
		_, err := c.Log().Append(ctx, name, nil)
		must(t, err)
	}

	wantLines(t, "Python's output", runPython(ctx, t, "testdata/odd_client.py", addrs[0], addrs[1]), `[(['plain'], [b'\xff']), ([], [b'\xfd'])]
passed True
wrong cluster True
`)
}
