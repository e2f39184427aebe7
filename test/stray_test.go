package test

import (
	"errors"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
)

// The release's nodes name their cluster only in their status.
func TestAClientOfReleasedNodesStaysInItsCluster(t *testing.T) {
	t.Parallel()
	old, tr := releasedBinary(t), &trial{t: t, ctx: within(t, patience)}
	tr.withDev(old, t.TempDir(), func(ours string) {
		tr.withDev(old, t.TempDir(), func(theirs string) {
			seed := servertest.NewProxy(t, strings.Split(ours, ",")[0])
			c, other := tr.newClient(client.Config{Addrs: []string{seed.Addr}}), tr.newClient(client.Config{Addrs: strings.Split(theirs, ",")})
			home, err := c.Status(tr.ctx)
			tr.must(err)
			abroad, err := other.Status(tr.ctx)
			tr.must(err)
			_, err = c.Store().Put(tr.ctx, "key", nil)
			tr.must(err)

			seed.Redirect(strings.Split(theirs, ",")[0])
			if _, err = c.Store().Put(tr.ctx, "key", nil); !errors.Is(err, client.ErrWrongCluster) {
				t.Fatalf("got %v, want %v", err, client.ErrWrongCluster)
			}
			wantText(t, err.Error(), home.ClusterID, abroad.ClusterID)
			if _, err := other.Store().Read(tr.ctx, "key"); !errors.Is(err, client.ErrNotFound) {
				t.Fatalf("the other cluster answers %v, want %v", err, client.ErrNotFound)
			}
		})
	})
}
