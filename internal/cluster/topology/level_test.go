package topology

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
)

func TestLevelIsStoredButInNoUsersFile(t *testing.T) {
	raised := Dev().Raised(Level2)
	stored, err := Parse("stored", raised.Marshal())
	if err != nil || stored.Raised(Level1).Level != Level2 {
		t.Fatalf("got %+v, %v", stored, err)
	}
	if !raised.Declared().Equal(Dev()) || len(raised.Diff(Dev())) > 0 {
		t.Error("the level shows in what the cluster declares")
	}
	path := filepath.Join(t.TempDir(), "cluster.yaml")
	if err := os.WriteFile(path, raised.Marshal(), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "the file has format version 2") {
		t.Errorf("a user's file with a level gives %v", err)
	}
}

func TestRequire(t *testing.T) {
	if err := errors.Join(Level(0).Require(Level1, "a"), Level2.Require(Level2, "b")); err != nil {
		t.Error(err)
	}
	err := Level(0).Require(Level2, "flying")
	if !errors.Is(err, fault.ErrInvalid) || !strings.HasPrefix(err.Error(), "flying needs feature level 2, and the cluster is at level 1") ||
		!strings.Contains(err.Error(), "`mrpd cluster upgrade`") {
		t.Errorf("got %v", err)
	}
}
