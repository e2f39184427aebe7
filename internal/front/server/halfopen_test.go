package server_test

import (
	"crypto/tls"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

func TestHalfOpenClientsAreClosed(t *testing.T) {
	const ping = "\x80\x01\x00\x01\x00\x00\x00\x0aAdmin:ping\x00\x00\x00\x00\x00"
	synctest.Test(t, func(t *testing.T) {
		dir, cfg := t.TempDir(), servertest.NewGroups().Config()
		must(t, errorOf(pki.NewCA(dir, time.Hour)))
		files, err := pki.Issue(dir, pki.NodeIdentity(1), nil, time.Hour)
		must(t, err)
		plain, secured := servertest.NewPipes(), servertest.NewPipes()
		servertest.Serve(t, cfg, plain)
		cfg.TLS, err = pki.Load(files, cfg.Logger)
		must(t, err)
		servertest.Serve(t, cfg, secured)

		for _, last := range []string{"", "\x16\x03\x01", ping[:10], ping} {
			servertest.FallSilent(t, secured.Dial(t), last, 10*time.Second)
		}
		for last, limit := range map[string]time.Duration{
			"":                10 * time.Minute,
			framed(ping)[:10]: 30 * time.Second,
			framed(ping):      30 * time.Second, // its reply is never read
		} {
			servertest.FallSilent(t, plain.Dial(t), last, limit)
			c := tls.Client(secured.Dial(t), cfg.TLS.Client())
			must(t, c.Handshake())
			servertest.FallSilent(t, c, last, limit)
		}
	})
}

// URingPaxos's clients never connect again.
func TestURingPaxosClientsMayIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, own := servertest.NewPipes(), servertest.NewPipes()
		s := servertest.Serve(t, servertest.NewGroups().Config(), shared)
		go func() { _ = s.ServeURingPaxos(own) }() // until the server stops
		connect := func(l *servertest.Pipes) *uringpaxos.URingPaxosClient {
			transport := thrift.NewTFramedTransportConf(thrift.NewStreamTransportRW(l.Dial(t)), nil)
			protocol := thrift.NewTBinaryProtocolConf(transport, nil)
			return uringpaxos.NewURingPaxosClient(thrift.NewTStandardClient(protocol, protocol))
		}
		hasCalled, hasNot := connect(shared), connect(own)
		must(t, errorOf(hasCalled.Propose(t.Context(), new(uringpaxos.Value))))
		time.Sleep(time.Hour)
		must(t, errorOf(hasCalled.Propose(t.Context(), new(uringpaxos.Value))))
		must(t, errorOf(hasNot.Propose(t.Context(), new(uringpaxos.Value))))
	})
}
