package etcd_test

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func (d *door) request(method, url, body string, header ...string) *http.Response {
	d.Helper()
	req, err := http.NewRequestWithContext(d.ctx, method, url, strings.NewReader(body))
	must(d.T, err)
	if len(header) == 2 {
		req.Header.Set(header[0], header[1])
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	must(d.T, err)
	d.Cleanup(func() { _ = resp.Body.Close() })
	return resp
}

func (d *door) url(path string) string { return "http://" + d.dev.Nodes()[0].EtcdAddr() + path }

func (d *door) http(method, path, body string, header ...string) (code int, text string) {
	d.Helper()
	resp := d.request(method, d.url(path), body, header...) //nolint:bodyclose // request has it closed
	b, err := io.ReadAll(resp.Body)
	must(d.T, err)
	return resp.StatusCode, string(b)
}

// wantText passes over spaces, which protobuf's JSON scatters at random.
func wantText(t *testing.T, got, part string) {
	t.Helper()
	if !strings.Contains(strings.ReplaceAll(got, " ", ""), strings.ReplaceAll(part, " ", "")) {
		t.Errorf("got %s, want it to have %s", got, part)
	}
}

func TestJSON(t *testing.T) {
	d := open(t)
	key := fmt.Sprintf(`"key":%q`, base64.StdEncoding.EncodeToString(d.key("k")))
	events := bufio.NewScanner(d.request("POST", d.url("/v3/watch"), `{"create_request":{`+key+`}}`).Body) //nolint:bodyclose // likewise
	events.Scan()
	wantText(t, events.Text(), `"created":true`)

	for _, test := range []struct {
		method, path, body string
		code               int
		want               string
	}{
		{"POST", "/v3/kv/put", `{` + key + `,"value":"dg==","unknown":1}`, 200, `"revision":"`},
		{"POST", "/v3/kv/range", `{` + key + `}`, 200, `"version":"1","value":"dg=="}],"count":"1"`},
		{"POST", "/v3/kv/range", `{}`, 400, "etcdserver: key is not provided"},
		{"POST", "/v3/kv/range", `{"key":`, 400, "unexpected EOF"},
		{"POST", "/v3/kv/txn", `{"success":[{}]}`, 400, "etcdserver: key not found"},
		{"POST", "/v3/lease/keepalive", `{"ID":404}`, 200, `"ID":"404"`},
		{"POST", "/v3/maintenance/snapshot", `{}`, 501, "mrpd backup"},
		{"POST", "/v3/auth/enable", `{}`, 501, "mrpd certs"},
		{"GET", "/version", "", 200, `"etcdserver":"3.6.0"`},
		{"GET", "/health", "", 200, `"health":"true"`},
	} {
		code, text := d.http(test.method, test.path, test.body)
		want(t, test.path, code, test.code)
		wantText(t, text, test.want)
	}
	events.Scan()
	wantText(t, events.Text(), fmt.Sprintf(`"mod_revision":"%d"`, d.get("k").Kvs[0].ModRevision))

	code, _ := d.http("POST", "/v3/kv/deleterange", `{`+key+`}`, "Sec-Fetch-Site", "cross-site")
	want(t, "a post from another site's page", [2]int64{int64(code), d.get("k").Count}, [2]int64{403, 1})
}

func TestStatusMembersAndMetrics(t *testing.T) {
	d := open(t)
	latest := d.put("k", "v")
	maintenance, cluster := pb.NewMaintenanceClient(d.conn), pb.NewClusterClient(d.conn)
	st, err := maintenance.Status(d.ctx, &pb.StatusRequest{})
	must(t, err)
	want(t, "the status", fmt.Sprintln(st.Version, st.Header.Revision, st.Header.MemberId, st.Leader != 0, st.DbSize > 0, st.Errors), fmt.Sprintln("3.6.0", latest, "1 true true []"))
	alarms, err := maintenance.Alarm(d.ctx, &pb.AlarmRequest{})
	must(t, err)
	want(t, "alarms", len(alarms.Alarms), 0)

	var urls []string
	for _, n := range d.dev.Nodes() {
		urls = append(urls, "http://"+n.EtcdAddr())
	}
	eventually(t, "every member's address", func() bool {
		resp, err := cluster.MemberList(d.ctx, &pb.MemberListRequest{})
		must(t, err)
		var got []string
		for _, m := range resp.Members {
			got = append(got, m.ClientURLs...)
		}
		return fmt.Sprint(got) == fmt.Sprint(urls)
	})

	_, err = cluster.MemberAdd(d.ctx, &pb.MemberAddRequest{})
	want(t, "adding a member", status.Code(err), codes.Unimplemented)
	wantText(t, err.Error(), "mrpd cluster apply")
	ranges, err := d.RangeStream(d.ctx, d.all())
	must(t, err)
	_, err = ranges.Recv()
	want(t, "a streamed range", status.Code(err), codes.Unimplemented)
	err = d.conn.Invoke(d.ctx, "/v3lockpb.Lock/Lock", &pb.StatusRequest{}, &pb.StatusResponse{})
	wantText(t, err.Error(), "mrpd store lock")

	metrics, err := io.ReadAll(d.request("GET", "http://"+d.dev.Nodes()[0].HTTPAddr()+"/metrics", "").Body) //nolint:bodyclose // likewise
	must(t, err)
	want(t, "a metric", strings.Contains(string(metrics), `mrpd_etcd_answered_total{code="Unimplemented",method="MemberAdd"}`), true)
}
