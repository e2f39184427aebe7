// Package compose runs the project's own docker-compose.yml and Dockerfile, and
// breaks the network between the containers. It pulls no image: the base images
// are stand-ins made from this machine's Go and ZooKeeper.
//
// It needs a local Docker daemon, and root or sudo to enter the containers'
// network namespaces. It changes no rule outside them.
package compose

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mrpd/mrpd/test/harness"
)

// A Project is one run of the compose file, under a name and ports of its own.
type Project struct {
	harness.Endpoints
	name  string
	ports *harness.Ports
	file  string
	// ClusterFile is the copy that the apply service reads. Build sets it.
	ClusterFile string
	command     []string // compose, with the flag that selects this project
	env         []string
	ids         sync.Map // containers by service, until the next compose command
}

// New prepares a project from the source in root. The caller must call Close.
func New(ctx context.Context, root string) (*Project, error) {
	p := &Project{name: "mrpdtest" + strings.ToLower(rand.Text()[:10]), command: []string{"docker", "compose"}}
	if _, err := docker(ctx, "compose", "version"); err != nil {
		p.command = []string{"docker-compose"}
	}
	p.command, p.file = append(p.command, "--project-name", p.name), filepath.Join(root, "docker-compose.yml")

	goImage, zooKeeperImage, err := standIns(ctx, root)
	if err != nil {
		return nil, err
	}
	if p.ports, err = harness.ReservePorts(); err != nil {
		return nil, err
	}
	p.env = []string{"GO_IMAGE=" + goImage, "ZOOKEEPER_IMAGE=" + zooKeeperImage, "MRPD_IMAGE=" + p.name, "COMPOSE_HTTP_TIMEOUT=300"}
	for id := 1; id <= 3; id++ {
		client, http := 2*id, 2*id+1
		p.Endpoints = append(p.Endpoints, harness.Endpoint{ID: uint32(id), ClientAddr: p.ports.Addr(client), HTTPAddr: p.ports.Addr(http)})
		p.env = append(p.env,
			fmt.Sprintf("NODE%d_CLIENT_PORT=%d", id, p.ports.First+client), fmt.Sprintf("NODE%d_HTTP_PORT=%d", id, p.ports.First+http),
			fmt.Sprintf("NODE%d_ETCD_PORT=%d", id, p.ports.First+10+id))
	}
	return p, nil
}

// Service returns the name of a node's service.
func Service(id uint32) string { return fmt.Sprint("node", id) }

// Run runs a compose command, and returns its standard output.
func (p *Project) Run(ctx context.Context, args ...string) (string, error) {
	defer p.ids.Clear()
	cmd := harness.Command(ctx, p.command[0], slices.Concat(p.command[1:], []string{"--file", p.file}, args)...)
	cmd.Env = append(cmd.Env, p.env...)
	out, err := harness.Output(cmd)
	if err != nil {
		return "", fmt.Errorf("%w%s", err, out) // a failed build explains itself there
	}
	return out, nil
}

// Build builds the image, with some of Go's build tags. The project then runs the cluster file
// from copies in dir, and has no more need of the source.
func (p *Project) Build(ctx context.Context, clusterFile, dir string, tags ...string) error {
	if _, err := p.Run(ctx, "build", "--build-arg", "GO_TAGS="+strings.Join(tags, ",")); err != nil {
		return err
	}
	for _, path := range []*string{&p.file, &clusterFile} {
		data, err := os.ReadFile(*path)
		if err != nil {
			return err
		}
		*path = filepath.Join(dir, filepath.Base(*path))
		if err := os.WriteFile(*path, data, 0o644); err != nil { // the containers' user reads it
			return err
		}
	}
	p.ClusterFile, p.env = clusterFile, append(p.env, "CLUSTER_FILE="+clusterFile)
	return nil
}

// Up starts every service and waits for the nodes to join.
func (p *Project) Up(ctx context.Context) error {
	if _, err := p.Run(ctx, "up", "--no-build", "--detach"); err != nil {
		return err
	}
	return p.WaitJoined(ctx)
}

// Report returns the end of each container's log.
func (p *Project) Report() string {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	logs, err := p.Run(ctx, "logs", "--no-color", "--tail", "60")
	if err != nil {
		return err.Error()
	}
	return logs
}

// Close removes the project's containers, network, volumes and image.
func (p *Project) Close() error {
	defer p.ports.Release()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	_, err := p.Run(ctx, "down", "--volumes", "--timeout", "0")
	image, listErr := docker(ctx, "images", "--quiet", p.name)
	if image != "" {
		_, listErr = docker(ctx, "rmi", p.name)
	}
	return errors.Join(err, listErr)
}

func docker(ctx context.Context, args ...string) (string, error) {
	out, err := harness.Output(harness.Command(ctx, "docker", args...))
	return strings.TrimSpace(out), err
}

func (p *Project) container(ctx context.Context, service string) (string, error) {
	if id, ok := p.ids.Load(service); ok {
		return id.(string), nil
	}
	id, err := docker(ctx, "ps", "--all", "--quiet",
		"--filter", "label=com.docker.compose.project="+p.name, "--filter", "label=com.docker.compose.service="+service)
	if err == nil && len(strings.Fields(id)) != 1 {
		err = fmt.Errorf("service %s has containers %q, not one", service, id)
	}
	if err == nil {
		p.ids.Store(service, id)
	}
	return id, err
}

// Docker runs a docker command with a service's container as its last argument.
func (p *Project) Docker(ctx context.Context, service string, args ...string) (string, error) {
	id, err := p.container(ctx, service)
	if err != nil {
		return "", err
	}
	return docker(ctx, append(args, id)...)
}

// Inspect returns a Go template's output for a service's container.
func (p *Project) Inspect(ctx context.Context, service, format string) (string, error) {
	return p.Docker(ctx, service, "inspect", "--format", format)
}

// ipFormat has `docker inspect` print a container's address.
const ipFormat = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"

// IP returns the address of a running service on the project's network.
func (p *Project) IP(ctx context.Context, service string) (string, error) {
	ip, err := p.Inspect(ctx, service, ipFormat)
	if err == nil && ip == "" {
		err = fmt.Errorf("service %s has no address", service)
	}
	return ip, err
}

// Log returns a container's id and all that it has logged.
func (p *Project) Log(ctx context.Context, service string) (id, log string, err error) {
	if id, err = p.container(ctx, service); err != nil {
		return "", "", err
	}
	out, err := harness.Command(ctx, "docker", "logs", id).CombinedOutput()
	return id, string(out), err
}
