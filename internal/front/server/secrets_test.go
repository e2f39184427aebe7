package server_test

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Whoever holds a session can fetch its results, so it must not show in what operators
// read and pass on: logs at any level, errors and the status.
func TestSessionsStayOutOfLogs(t *testing.T) {
	ctx, file, log := t.Context(), filepath.Join(t.TempDir(), "cluster.yaml"), new(logBuffer)
	must(t, os.WriteFile(file, []byte(servicesFile), 0o600))
	logger := slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	dev, err := node.StartDev(ctx, node.DevConfig{Dir: t.TempDir(), File: file, Logger: logger})
	must(t, err)
	t.Cleanup(func() { dev.Close() })

	var secrets [][]byte
	for _, addr := range dev.ClientAddrs() { // the first has the store's replicas, and the second passes calls on
		p := dial(t, addr, usual)
		store, replicas := mrpd.NewStoreClient(p.service("Store")), mrpd.NewReplicasClient(p.service("Replicas"))
		opened, err := store.OpenSession(ctx, &mrpd.OpenSessionRequest{})
		must(t, err)
		session := opened.Session
		secrets = append(secrets, session[:6])
		put := func(session []byte, number, acked int64) *mrpd.StoreWriteRequest {
			return &mrpd.StoreWriteRequest{Key: []byte("k"), ID: &mrpd.RequestId{Session: session, Number: number, Acked: acked}}
		}
		must(t, errorOf(store.Put(ctx, put(session, 1, 0))))
		must(t, errorOf(store.Put(ctx, put(session, 2, 1))))

		foreign := bytes.Clone(session)
		foreign[15]++
		for what, request := range map[string]*mrpd.StoreWriteRequest{
			"acknowledged": put(session, 1, 0), "far ahead": put(session, 1<<40, 2), "cut short": put(session[:9], 3, 2),
			"expired": put(append(session[:16:16], 1), 3, 2), "foreign": put(foreign, 3, 2),
		} {
			_, putErr := store.Put(ctx, request)
			if putErr == nil {
				t.Fatalf("a request that is %s has run", what)
			}
			fmt.Fprintln(log, putErr)
		}
		_, err = replicas.Fetch(ctx, &mrpd.FetchRequest{ServiceName: "store", ID: put(session, 1, 0).ID})
		fmt.Fprintln(log, err)
		status, err := p.admin.Status(ctx, nil)
		must(t, err)
		fmt.Fprintln(log, status)

		// A request that breaks off after its session is refused in the log.
		frame := thriftio.Call("Store:put", put(session, 3, 2), 0)[thriftio.FrameHeader:]
		_, err = p.nc.Write([]byte(framed(string(frame[:len(frame)-10]))))
		must(t, err)
		wantError[appError](t, p.collect(0, "put", new(mrpd.StorePutResult)), "malformed")
	}
	must(t, dev.Close())

	if log.count("refusing a request") == 0 {
		t.Fatal("no refusal was logged")
	}
	for _, b := range secrets {
		quoted := fmt.Sprintf("%q", b)
		for _, spelling := range []string{
			string(b), fmt.Sprintf("%x", b), fmt.Sprintf("%X", b), strings.Trim(fmt.Sprintf("%d", b), "[]"), quoted[1 : len(quoted)-1],
			base64.StdEncoding.EncodeToString(b), base64.URLEncoding.EncodeToString(b),
		} {
			if log.count(spelling) > 0 {
				t.Errorf("a session shows as %q", spelling)
			}
		}
	}
}
