package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-zookeeper/zk"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/resolve"
)

const defaultRoot = "/mrpd"

// OpenZooKeeper returns the registry at spec, which is HOST:PORT[,...][/ROOT].
// It connects in the background, and keeps trying until Close.
func OpenZooKeeper(spec string, opts Options) (Registry, error) {
	servers, root, err := parseSpec(spec)
	if err != nil {
		return nil, fault.New(fault.ErrInvalid, "ZooKeeper address %q: %v", spec, err)
	}
	if opts.ClusterID != "" {
		if err := checkClusterID(opts.ClusterID); err != nil {
			return nil, err
		}
	}
	opts.SessionTimeout = cmp.Or(opts.SessionTimeout, defaultSessionTimeout)
	if opts.SessionTimeout < 100*time.Millisecond || opts.SessionTimeout > time.Hour {
		return nil, fault.New(fault.ErrInvalid, "the ZooKeeper session timeout must be from 100ms to 1h, not %v", opts.SessionTimeout)
	}
	e := newEnsemble(servers, opts.SessionTimeout)
	if err := e.setAccess(opts.Access); err != nil {
		return nil, fault.New(fault.ErrInvalid, "access to ZooKeeper: %v", err)
	}
	return newClient("ZooKeeper at "+strings.Join(servers, ",")+root, root, e.connect, opts), nil
}

var (
	hostPattern = regexp.MustCompile(`^[\w.:%-]+$`)
	rootPattern = regexp.MustCompile(`^(/\w[\w.-]*)+$`)
)

func parseSpec(spec string) (servers []string, root string, err error) {
	hosts, root, _ := strings.Cut(strings.TrimSpace(spec), "/")
	for server := range strings.SplitSeq(hosts, ",") {
		server = strings.TrimSpace(server)
		host, port, _ := net.SplitHostPort(server) // both are empty on an error
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || !hostPattern.MatchString(host) {
			return nil, "", fmt.Errorf("%q is not HOST:PORT, such as 127.0.0.1:2181", server)
		}
		servers = append(servers, server)
	}
	switch root = "/" + strings.TrimSuffix(root, "/"); {
	case root == "/":
		root = defaultRoot
	case !rootPattern.MatchString(root):
		return nil, "", fmt.Errorf("the root %q is not a path of letters, digits, '_', '.' and '-', such as %s", root, defaultRoot)
	case strings.HasPrefix(root+"/", "/zookeeper/"):
		return nil, "", errors.New("/zookeeper is reserved by ZooKeeper; choose another root")
	}
	return servers, root, nil
}

// An ensemble is a set of ZooKeeper servers, and how to connect to them.
type ensemble struct {
	servers    []string
	timeout    time.Duration // of a session, as asked for
	granted    atomic.Int64  // the last session's timeout, in nanoseconds
	acl        []zk.ACL      // for every znode created; nil if each session must learn it
	access     Access
	credential string
	lookup     func(ctx context.Context, host string) ([]string, error)
}

func newEnsemble(servers []string, timeout time.Duration) *ensemble {
	return &ensemble{servers: servers, timeout: timeout, acl: zk.WorldACL(zk.PermAll), lookup: resolve.Host}
}

// setAccess checks and takes up the way in to a protected ensemble.
func (e *ensemble) setAccess(a Access) (err error) {
	if e.credential, err = a.credential(); err != nil {
		return err
	}
	e.access = a
	e.chooseACL()
	_, err = a.tlsConfig("")
	return err
}

// connect tries each server once, in random order.
func (e *ensemble) connect(ctx context.Context, wake func()) (session, error) {
	var causes []string
	for _, i := range rand.Perm(len(e.servers)) {
		s, err := e.connectTo(ctx, e.servers[i], wake)
		if err == nil {
			return s, nil
		}
		causes = append(causes, err.Error())
	}
	return nil, errors.New(strings.Join(causes, "; "))
}

// connectTo resolves the server's name afresh, since containers change address,
// and tries each of its addresses.
func (e *ensemble) connectTo(ctx context.Context, server string, wake func()) (session, error) {
	host, port, _ := net.SplitHostPort(server) // checked by parseSpec
	lookupCtx, cancel := context.WithTimeout(ctx, e.patience())
	defer cancel()
	ips, err := e.lookup(lookupCtx, host)
	for _, i := range rand.Perm(len(ips)) {
		var conn net.Conn
		if conn, err = e.dial(ctx, host, net.JoinHostPort(ips[i], port)); err != nil {
			continue
		}
		var s session
		if s, err = e.startSession(ctx, conn, wake); err == nil {
			return s, nil
		}
	}
	return nil, cmp.Or(err, fmt.Errorf("%s has no address", host))
}

// patience is how long each step of connecting may take. It leaves time to try
// another server before the last session expires.
func (e *ensemble) patience() time.Duration {
	return max(e.timeout/3, time.Duration(e.granted.Load())/3, time.Second)
}
