package admin

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"runtime/pprof"
	"runtime/trace"
	"strconv"
	"time"

	"github.com/mrpd/mrpd/internal/base"
)

// maxRecording bounds a CPU profile or a trace, in seconds.
const maxRecording = 600

// serveProfile answers `go tool pprof` and `go tool trace`. It stands in for
// net/http/pprof, whose mere import would publish profiles on the default mux of
// every program that embeds a node.
func serveProfile(w http.ResponseWriter, r *http.Request) {
	switch name := r.PathValue("name"); name {
	case "":
		_, _ = fmt.Fprintln(w, "profile?seconds=30\ntrace?seconds=30")
		for _, p := range pprof.Profiles() {
			_, _ = fmt.Fprintln(w, p.Name())
		}
	case "profile":
		record(w, r, pprof.StartCPUProfile, pprof.StopCPUProfile)
	case "trace":
		record(w, r, trace.Start, trace.Stop)
	default:
		p := pprof.Lookup(name)
		if p == nil {
			http.Error(w, "there is no such profile; /debug/pprof/ lists them", http.StatusNotFound)
			return
		}
		debug, _ := strconv.Atoi(r.FormValue("debug")) // anything else means the binary form
		_ = p.WriteTo(w, debug)                        // it fails only if the caller has left
	}
}

// record runs a recording for as long as the request asks, or until its caller leaves.
func record(w http.ResponseWriter, r *http.Request, start func(io.Writer) error, stop func()) {
	seconds, err := strconv.Atoi(cmp.Or(r.FormValue("seconds"), "30"))
	if err != nil || seconds < 1 || seconds > maxRecording {
		http.Error(w, fmt.Sprintf("seconds is a whole number from 1 to %d", maxRecording), http.StatusBadRequest)
		return
	}
	length := time.Duration(seconds) * time.Second
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(length + time.Minute))
	if err := start(w); err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	defer stop()
	_ = base.Sleep(r.Context(), length)
}
