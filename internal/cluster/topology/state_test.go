package topology

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheStateOfChangesIsStoredButInNoUsersFile(t *testing.T) {
	c := Dev()
	c.Retired, c.Rings[0].Since, c.Rings[0].Former = []RingID{7}, 3, []NodeID{1, 4}
	c.Services[0].Partitions[0].Joining = []NodeID{3}
	same(t, parse(t, string(c.Marshal())), c)
	same(t, c.Declared(), Dev())
	same(t, c.Diff(Dev()), []string(nil))

	path := filepath.Join(t.TempDir(), "cluster.yaml")
	if err := os.WriteFile(path, c.Marshal(), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Load(path)
	for _, key := range []string{"retired", "since", "former", "joining"} {
		if err == nil || !strings.Contains(err.Error(), `unknown key "`+key) {
			t.Errorf("%s: got %v", key, err)
		}
	}
}
