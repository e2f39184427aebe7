// Package kubernetes runs Kubernetes' own tests on mrpd.
package kubernetes

import (
	"flag"
	"os"
	"testing"

	_ "k8s.io/apiextensions-apiserver/test/integration/fixtures" // keeps what those tests need in go.mod

	"github.com/mrpd/mrpd/conformance/rig"
)

var only = flag.String("only", "", "run only the API server's tests that match this `pattern`")

// TestAPIServer runs the integration tests of the API server for custom resources, unchanged.
// Each starts a real API server, which keeps its objects in the store.
func TestAPIServer(t *testing.T) {
	const suite = "k8s.io/apiextensions-apiserver/test/integration"
	// This package finds its certificates by its own path, so -trimpath must spare it.
	const keepPath = "-gcflags=k8s.io/apiextensions-apiserver/pkg/cmd/server/testing=-trimpath="
	tests := rig.Command("go", "test", keepPath, "-vet=off", "-count=1", "-p=1", "-timeout=1h", "-run="+*only, suite, suite+"/conversion")
	if testing.Verbose() {
		tests.Args = append(tests.Args, "-v")
	}
	tests.Env = append(tests.Env, "KUBE_INTEGRATION_ETCD_URL=http://"+rig.Store(t)[0])
	tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
	rig.Must(t, tests.Run())
}
