// Package zktest runs Debian's ZooKeeper on loopback, for tests.
package zktest

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const (
	jar          = "/usr/share/java/zookeeper.jar"
	logJar       = "/usr/share/java/slf4j-simple.jar"
	tlsJars      = "/usr/share/java/netty-codec.jar:/usr/share/java/netty-resolver.jar" // which the first fails to name
	startTimeout = 2 * time.Minute
)

// The short tick lets a session time out in as little as 200 ms. The server is
// only ever killed, which loses no written data, so it need not sync.
const config = `tickTime=100
maxSessionTimeout=60000
clientPortAddress=127.0.0.1
clientPort=%d
dataDir=%s
maxClientCnxns=0
forceSync=no
preAllocSize=256
admin.enableServer=false
4lw.commands.whitelist=conf
`

const tlsConfig = `secureClientPortAddress=127.0.0.1
secureClientPort=%d
serverCnxnFactory=org.apache.zookeeper.server.NettyServerCnxnFactory
ssl.keyStore.location=%s
ssl.keyStore.type=PEM
ssl.trustStore.location=%s
ssl.trustStore.type=PEM
ssl.hostnameVerification=false
`

// A Server is one ZooKeeper process. Its methods fail the test on any error, so
// call them from the test's goroutine.
type Server struct {
	t          testing.TB
	dir        string
	port       int
	more       string   // of its configuration
	properties []string // for Java, as NAME=VALUE

	cmd    *exec.Cmd     // nil while stopped
	exited chan struct{} // closed once cmd has been waited for
}

// Start returns a server that is ready for clients. It stops when the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	return start(t, "")
}

// StartWith is Start with more lines of configuration.
func StartWith(t testing.TB, config string) *Server {
	t.Helper()
	return start(t, config)
}

// StartTLS is Start for a server that also takes mutual TLS, at the address returned.
// properties are Java's, each as NAME=VALUE.
func StartTLS(t testing.TB, cert, key, ca string, properties ...string) (_ *Server, addr string) {
	t.Helper()
	port, err := freePort()
	keyPEM, keyErr := os.ReadFile(key)
	certPEM, certErr := os.ReadFile(cert)
	store := filepath.Join(t.TempDir(), "store.pem")
	if err := errors.Join(err, keyErr, certErr, os.WriteFile(store, append(keyPEM, certPEM...), 0o600)); err != nil {
		t.Fatal(err)
	}
	return start(t, fmt.Sprintf(tlsConfig, port, store, ca), properties...), fmt.Sprintf("127.0.0.1:%d", port)
}

func start(t testing.TB, more string, properties ...string) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves out what needs ZooKeeper")
	}
	s, err := launchIn(t.TempDir(), more, properties...)
	if err != nil {
		t.Fatal(err)
	}
	s.t = t
	t.Cleanup(s.Stop)
	return s
}

// Launch is Start for a program that is not a test, with its files in dir. The caller
// must call Stop, and may call no other method but Addr.
func Launch(dir string) (*Server, error) { return launchIn(dir, "") }

func launchIn(dir, more string, properties ...string) (_ *Server, err error) {
	if _, err := os.Stat(jar); err != nil {
		return nil, fmt.Errorf("ZooKeeper is not installed (make deps installs it): %w", err)
	}
	s := &Server{dir: dir, more: more, properties: properties}
	for range 3 { // another process may take the port first
		if s.port, err = freePort(); err == nil {
			if err = s.launch(); err == nil {
				return s, nil
			}
		}
	}
	return nil, err
}

// Addr returns the server's HOST:PORT, which is the same after a restart.
func (s *Server) Addr() string { return fmt.Sprintf("127.0.0.1:%d", s.port) }

// Stop kills the server, if it is running, and keeps its data.
func (s *Server) Stop() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill() // fails only if it has already exited
		<-s.exited
		s.cmd = nil
	}
}

// Restart stops the server if it is running, and starts it on the same data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	s.must(s.launch())
}

// Wipe restarts the server with no data.
func (s *Server) Wipe() {
	s.t.Helper()
	s.Restore(s.t.TempDir())
}

// Backup stops the server, copies its data for Restore, and starts it again.
func (s *Server) Backup() string {
	s.t.Helper()
	s.Stop()
	backup := s.t.TempDir()
	s.must(os.CopyFS(backup, os.DirFS(s.dataDir())))
	s.Restart()
	return backup
}

// Restore restarts the server on the data that Backup returned.
func (s *Server) Restore(backup string) {
	s.t.Helper()
	s.Stop()
	s.must(os.RemoveAll(s.dataDir()))
	s.must(os.CopyFS(s.dataDir(), os.DirFS(backup)))
	s.Restart()
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Server) dataDir() string { return filepath.Join(s.dir, "data") }

func (s *Server) launch() error {
	configFile := filepath.Join(s.dir, "zoo.cfg")
	if err := os.WriteFile(configFile, append(fmt.Appendf(nil, config, s.port, s.dataDir()), s.more...), 0o600); err != nil {
		return err
	}
	var output strings.Builder // read only after the process has exited
	var args []string
	for _, property := range s.properties {
		args = append(args, "-D"+property)
	}
	cmd := exec.Command("java", append(args, "-Xmx96m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData",
		"-Dzookeeper.jmx.log4j.disable=true", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
		"-cp", jar+":"+logJar+":"+tlsJars, "org.apache.zookeeper.server.ZooKeeperServerMain", configFile)...)
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = dieWithParent()
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting ZooKeeper: %w", err)
	}
	exited := make(chan struct{})
	s.cmd, s.exited = cmd, exited
	go func() { // ends with the process
		_ = cmd.Wait()
		close(exited)
	}()
	for deadline := time.After(startTimeout); !s.serving(); {
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-exited:
		case <-deadline:
		}
		s.Stop()
		return fmt.Errorf("ZooKeeper did not start on %s (%v):\n%s", s.Addr(), cmd.ProcessState, &output)
	}
	return nil
}

// serving reports whether this server, and not another, answers on its port.
func (s *Server) serving() bool {
	conn, err := net.DialTimeout("tcp", s.Addr(), time.Second)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	_, _ = io.WriteString(conn, "conf")
	reply, _ := io.ReadAll(io.LimitReader(conn, 1<<16))
	return strings.Contains(string(reply), s.dataDir())
}

// freePort picks below the range that the kernel hands out, so that no other
// socket is given the port while the server is stopped.
func freePort() (port int, err error) {
	for range 100 {
		port = 20000 + rand.IntN(10000)
		var l net.Listener
		if l, err = net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port)); err == nil {
			return port, l.Close()
		}
	}
	return 0, err
}
