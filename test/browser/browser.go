// Package browser drives one tab of headless Chromium that can reach only loopback.
//
// It speaks the DevTools protocol over a pair of pipes. That opens no port, and the
// few calls needed do not warrant a generated client in the module's requirements.
package browser

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/mrpd/mrpd/test/harness"
)

// A Tab is a browser and its one tab. Only one goroutine at a time may use it.
type Tab struct {
	// Complaints are the exceptions and the breaches of its policy that the page has had.
	Complaints []string
	// Requests are the addresses that it has asked for.
	Requests []string

	cmd      *exec.Cmd
	stderr   strings.Builder
	to, from *os.File
	replies  *bufio.Reader
	session  string
	calls    int
}

type object = map[string]any

// Open starts Chromium with its profile in dir. Every call ends by the deadline of
// ctx. The caller must call Close.
func Open(ctx context.Context, dir string) (*Tab, error) {
	t := new(Tab)
	t.cmd = harness.Command(context.WithoutCancel(ctx), "chromium", "--headless", "--remote-debugging-pipe", "--user-data-dir="+dir,
		"--no-sandbox", // root and containers cannot have one
		"--disable-gpu", "--disable-dev-shm-usage", "--disable-extensions", "--no-first-run", "--hide-scrollbars",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-breakpad", "--no-pings",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "about:blank")
	t.cmd.Env = append(t.cmd.Env, "HOME="+dir)
	t.cmd.Stderr = &t.stderr
	if err := t.start(); err != nil {
		return nil, fmt.Errorf("cannot start Chromium (make deps installs it): %w", err)
	}
	deadline, _ := ctx.Deadline()
	var target struct{ TargetID, SessionID string }
	err := errors.Join(t.from.SetDeadline(deadline), t.call("Target.createTarget", object{"url": "about:blank"}, &target))
	if err == nil {
		err = t.call("Target.attachToTarget", object{"targetId": target.TargetID, "flatten": true}, &target)
	}
	t.session = target.SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		if err == nil {
			err = t.call(domain+".enable", object{}, nil)
		}
	}
	if err != nil {
		t.Close()
		return nil, fmt.Errorf("%w\n%s", err, &t.stderr)
	}
	return t, nil
}

func (t *Tab) start() error {
	in, to, err := os.Pipe()
	if err != nil {
		return err
	}
	defer in.Close()
	from, out, err := os.Pipe()
	if err != nil {
		return errors.Join(err, to.Close())
	}
	defer out.Close()
	t.to, t.from, t.replies, t.cmd.ExtraFiles = to, from, bufio.NewReader(from), []*os.File{in, out}
	if err := t.cmd.Start(); err != nil {
		return errors.Join(err, to.Close(), from.Close())
	}
	return nil
}

// Close ends the browser, and waits for its processes.
func (t *Tab) Close() {
	if t.session = ""; t.call("Browser.close", object{}, nil) != nil {
		_ = t.cmd.Process.Kill() // it may have gone already
	}
	_ = errors.Join(t.to.Close(), t.cmd.Wait(), t.from.Close()) // how it ended no longer matters
}

type message struct {
	ID     int
	Method string
	Error  *struct{ Message string }
	Result json.RawMessage
	Params struct {
		Request          struct{ URL string }
		Entry            struct{ Source, Text string }
		ExceptionDetails json.RawMessage
	}
}

// call sends a command, and notes the events that come before its reply.
func (t *Tab) call(method string, params object, result any) error {
	t.calls++
	request := object{"id": t.calls, "method": method, "params": params}
	if t.session != "" {
		request["sessionId"] = t.session
	}
	data, err := json.Marshal(request)
	if err == nil {
		_, err = t.to.Write(append(data, 0))
	}
	for err == nil {
		var m message
		if data, err = t.replies.ReadBytes(0); err == nil {
			err = json.Unmarshal(data[:len(data)-1], &m)
		}
		switch {
		case err != nil:
		case m.ID != t.calls:
			t.note(&m)
		case m.Error != nil:
			err = errors.New(m.Error.Message)
		case result == nil:
			return nil
		default:
			return json.Unmarshal(m.Result, result)
		}
	}
	return fmt.Errorf("chromium: %s: %w", method, err)
}

func (t *Tab) note(m *message) {
	switch {
	case m.Method == "Network.requestWillBeSent":
		t.Requests = append(t.Requests, m.Params.Request.URL)
	case m.Method == "Runtime.exceptionThrown":
		t.Complaints = append(t.Complaints, string(m.Params.ExceptionDetails))
	case m.Method == "Log.entryAdded" && m.Params.Entry.Source != "network":
		t.Complaints = append(t.Complaints, m.Params.Entry.Text)
	}
}

// Visit starts loading a page.
func (t *Tab) Visit(url string) error { return t.call("Page.navigate", object{"url": url}, nil) }

// Emulate sets the window's size, and its colour scheme: "light" or "dark".
func (t *Tab) Emulate(width, height int, scheme string) error {
	return errors.Join(
		t.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil),
		t.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}}, nil))
}

// Eval returns the value of a JavaScript expression, as a string. It awaits a promise.
func (t *Tab) Eval(expression string) (string, error) {
	var reply struct {
		Result           struct{ Value any }
		ExceptionDetails *struct{ Exception struct{ Description string } }
	}
	err := t.call("Runtime.evaluate", object{"expression": expression, "returnByValue": true, "awaitPromise": true}, &reply)
	if err == nil && reply.ExceptionDetails != nil {
		err = fmt.Errorf("%s: %s", expression, reply.ExceptionDetails.Exception.Description)
	}
	return fmt.Sprint(reply.Result.Value), err
}

// Screenshot returns the window as a PNG.
func (t *Tab) Screenshot() ([]byte, error) {
	var reply struct{ Data []byte }
	err := t.call("Page.captureScreenshot", object{}, &reply)
	return reply.Data, err
}
