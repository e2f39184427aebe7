package test

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/test/browser"
	"github.com/mrpd/mrpd/test/harness"
)

var screenshots = flag.String("screenshots", "", "a `folder` for pictures of the status page")

// A page is a node's status page in a browser.
type page struct {
	*trial
	*browser.Tab
}

func openPage(tr *trial, e harness.Endpoint) *page {
	tr.t.Helper()
	tab, err := browser.Open(tr.ctx, tr.t.TempDir())
	tr.must(err)
	tr.t.Cleanup(tab.Close)
	tr.must(tab.Visit("http://" + e.HTTPAddr + "/"))
	return &page{tr, tab}
}

// waitFor waits until an expression's value matches all of patterns.
func (p *page) waitFor(expression string, patterns ...string) {
	p.t.Helper()
	p.must(harness.Eventually(p.ctx, func() error {
		got, err := p.Eval(expression)
		for _, pattern := range patterns {
			if err == nil && !regexp.MustCompile(pattern).MatchString(got) {
				err = fmt.Errorf("%s is %q, which does not match %q; complaints: %q", expression, got, pattern, p.Complaints)
			}
		}
		return err
	}))
}

func textOf(selector string) string {
	return fmt.Sprintf("document.querySelector(%q).innerText", selector)
}

func countOf(selector string) string {
	return fmt.Sprintf("document.querySelectorAll(%q).length", selector)
}

// click clicks each element that a selector finds, though a click may redraw the page.
func (p *page) click(selector string) {
	p.t.Helper()
	_, err := p.Eval(fmt.Sprintf("for (let i = 0; i < %s; i++) document.querySelectorAll(%q)[i].click()", countOf(selector), selector))
	p.must(err)
}

// look checks that the page fits wide and narrow windows, light and dark.
func (p *page) look(name string) {
	p.t.Helper()
	for _, w := range []struct {
		width, height int
		scheme, ink   string
	}{{1180, 1560, "light", `^rgb\(\d\d,`}, {360, 1400, "dark", `^rgb\(2\d\d,`}} {
		p.must(p.Emulate(w.width, w.height, w.scheme))
		p.waitFor("getComputedStyle(document.body).color", w.ink)
		p.waitFor("[...document.querySelectorAll('html, .notice, .ring, .tile, #partitions .list, #subscribers .list, #rings .list')].filter(e => e.scrollWidth > e.clientWidth).length", "^0$")
		if *screenshots != "" {
			png, err := p.Screenshot()
			p.must(err)
			p.must(os.WriteFile(filepath.Join(*screenshots, name+"-"+w.scheme+".png"), png, 0o644))
		}
	}
}

func TestStatusPage(t *testing.T) {
	t.Parallel()
	s := newScenario(t, zktest.Start(t), threeNodes)
	self := s.Node(1)

	// A node that has no roles yet says so.
	s.must(self.Start())
	s.must(self.WaitPage(s.ctx, "/healthz", 200, "ok"))
	p := openPage(&s.trial, self.Endpoint)
	p.waitFor(textOf("#verdict"), "node 1 has not joined its cluster")
	p.look("waiting")

	_, err := s.Apply(s.ctx)
	s.must(err)
	s.must(s.Node(2).Start())
	s.must(s.Node(3).Start())
	s.must(s.WaitSettled(s.ctx))
	p.waitFor(textOf(".masthead"), fmt.Sprint("feature level ", newest))
	p.waitFor("document.querySelector('nav a:last-child').title", fmt.Sprint(`^\S+, up to feature level `, newest))
	s.startLoad(s.Endpoints, 1, 2, 3)
	const markup = `<img src=x onerror="alert(1)">&amp;`
	s.must(s.load.Progress(s.ctx))
	_, err = mrpd.Run(s.ctx, nil, "deliver", "2", "--count", "1", "--name", markup, "--addr", self.ClientAddr)
	s.must(err)
	p.waitFor(textOf("#verdict"), "All is well")
	_, err = mrpd.Run(s.ctx, nil, "store", "put", "colour", "blue", "--addr", self.ClientAddr)
	s.must(err)
	p.waitFor(textOf("#ring-11"), "store partition 0")
	p.waitFor(textOf("#subscribers"), regexp.QuoteMeta(markup)+`\s+2\s+[\d,]+`)
	p.waitFor(textOf("#messages strong"), "^[1-9]")
	p.waitFor(textOf("#median strong"), `^[\d.]+ m?s$`)
	p.must(p.Emulate(1180, 1560, "light")) // a narrow window leaves the share out
	p.waitFor(textOf("#partitions"), `store partition \d\s+[1-9][\d,]*\s+[\d.]+ \w*B\s+[\d.]+%\s+\d`)
	if text, err := p.Eval(textOf("main")); err != nil || regexp.MustCompile(`(,\d{3}){4}|trimmed through|route of values`).MatchString(text) {
		t.Errorf("the page begins with details (%v):\n%s", err, text)
	}
	p.look("healthy")
	p.click("#rings .toggle")
	p.click("#checkpoints .toggle")
	p.waitFor(countOf(".ring .seat.coordinator")+`+" "+`+countOf(".ring .hop"), "^9 27$")
	p.waitFor(textOf("#checkpoints"), "trimmed through", "store partition 1")
	p.look("opened")

	s.kill(3)
	p.waitFor(textOf("#verdict"), "needs attention", "node 3 is down")
	p.waitFor(countOf(".ring .seat.bad")+`+" "+`+countOf(".ring .hop"), "^9 18$")
	p.waitFor(textOf("#partitions"), `store partition 1\s+3 down`)
	p.look("one-down")

	s.load.Close()
	s.must(s.Node(2).Kill())
	p.waitFor(textOf("#verdict"), "cannot be served", "node 2 is down", "rings 1, 2, 3, 10, 11, 12, 20, 21, 22: no majority",
		`store partition 0 is waiting for ring 1[01], which has no majority`)
	p.waitFor(countOf(".ring .hop"), "^0$")
	p.look("two-down")

	// A frozen node leaves the page's request hanging, where a dead one would refuse it.
	s.must(self.Freeze())
	p.waitFor(textOf("#verdict"), "Node 1 is not answering")
	p.look("silent")
	s.must(self.Resume())
	p.waitFor(textOf("#verdict"), "node 2 is down")

	p.checkArithmetic()
	p.checkMoves()
	p.checkManyRings()
	if len(p.Complaints) > 0 {
		t.Errorf("the browser complained: %q", p.Complaints)
	}
	own := regexp.MustCompile(`^http://` + regexp.QuoteMeta(self.HTTPAddr) + `/(|status\.json|page/\w+\.\w+)$`)
	for _, url := range p.Requests {
		if !own.MatchString(url) {
			t.Errorf("the page asked for %s", url)
		}
	}
	wantText(t, strings.Join(p.Requests, " "), "/status.json")
}

// checkMoves adds moves of keys to the node's answers, since a real one would be over too soon.
func (p *page) checkMoves() {
	p.t.Helper()
	const markup = "<b>ring 14</b> has no majority"
	part := &ownership.Move{Transfer: ownership.Transfer{Source: 0, Destination: 3}}
	moves, err := json.Marshal([]server.Move{
		{Service: "store", Part: part, Moved: 1 << 20, Left: 3 << 20},
		{Service: "begun"},
		{Service: "stuck", Problem: markup},
	})
	p.must(err)
	_, err = p.Eval(fmt.Sprintf(`(async () => {
		const view = { ...await (await fetch("status.json")).json(), Moves: %s };
		window.fetch = async () => new Response(JSON.stringify(view));
	})()`, moves))
	p.must(err)
	p.waitFor(textOf("#notices"), `Keys of store are moving\s+1 MiB copied, about 3 MiB left; now from partition 0 to 3\s`,
		`Keys of begun are moving\s+0 B copied\s+Keys of stuck cannot move\s+0 B copied\s+`+markup+`$`)
	p.waitFor(`[...document.querySelectorAll(".move progress")].map(bar => bar.position).join(" ")`, `^0\.25 -1$`)
	p.waitFor(`new Set([...document.querySelectorAll(".move")].map(card => getComputedStyle(card).backgroundColor)).size`, "^2$")
	p.look("moving")
}

// checkManyRings has the page's requests answered with 1,000 copies of a ring, one of them stuck.
func (p *page) checkManyRings() {
	p.t.Helper()
	_, err := p.Eval(`(async () => {
		const view = await (await fetch("status.json")).json();
		view.Rings = Array.from({ length: 1000 }, (_, i) => ({ ...view.Rings[0], ID: 101 + i, Problem: i === 800 ? "no majority" : "" }));
		window.fetch = async () => new Response(JSON.stringify(view));
	})()`)
	p.must(err)
	p.waitFor(textOf("#rings"), `msg/s\s+901\s+plain group.*\s+stuck`, "20 of 1,000 rings")
	p.look("many")
	_, err = p.Eval(`{ const box = document.querySelector("#filter"); box.value = "1077"; box.dispatchEvent(new Event("input", { bubbles: true })); }`)
	p.must(err)
	p.waitFor(countOf("#rings .toggle")+`+" "+`+countOf("#ring-1077"), "^1 1$")
}

// checkArithmetic gives the page's modules counters whose rates are known.
func (p *page) checkArithmetic() {
	p.t.Helper()
	got, err := p.Eval(`(async () => {
		const { Rates } = await import("./page/rates.js"), f = await import("./page/format.js"), rates = new Rates();
		const add = (Started, Uptime, Messages, Bytes, Counts) => {
			const Counters = { Instances: Messages, Messages, Bytes, Latency: { Counts } };
			rates.add({ Started, Uptime, Bounds: [0.001, 0.003], Rings: [{ ID: 1, Observed: true, Counters }] });
			const now = rates.now([1]);
			return [f.count(now.messages), f.bytes(now.bytes), f.latency(now.median), f.latency(now.tail)].join("|");
		};
		return [add("a", 10, 100, 0, [7, 0, 0]), add("a", 12, 3100, 4 << 20, [7, 10, 0]), add("b", 20, 9000, 0, [0, 0, 0])].join(" ");
	})()`)
	p.must(err)
	if want := "–|–|–|– 1.5k|2 MiB|2 ms|3 ms –|–|–|–"; got != want {
		p.t.Errorf("the page works out %q, want %q", got, want)
	}
}
