package compose

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/mrpd/mrpd/test/harness"
)

// Cut silently drops every packet between a service and some others, both ways,
// until Heal. Its published ports still work.
func (p *Project) Cut(ctx context.Context, service string, from ...string) error {
	return p.drop(ctx, service, from, "ip saddr { %[1]s } drop;", "ip daddr { %[1]s } drop;")
}

// Deafen drops the packets that a service gets from some others, until Heal. What it
// sends still arrives.
func (p *Project) Deafen(ctx context.Context, service string, from ...string) error {
	return p.drop(ctx, service, from, "ip saddr { %[1]s } drop;", "")
}

// Bar drops the connections that some others make to a node, until Heal. Those that it
// makes to them still work.
func (p *Project) Bar(ctx context.Context, service string, from ...string) error {
	return p.drop(ctx, service, from, "ip saddr { %[1]s } tcp dport 7101 drop;", "")
}

// drop adds rules, which are formats for the addresses of others.
func (p *Project) drop(ctx context.Context, service string, others []string, incoming, outgoing string) error {
	var ips []string
	for _, other := range others {
		ip, err := p.IP(ctx, other)
		if err != nil {
			return err
		}
		ips = append(ips, ip)
	}
	table := `table ip cut {
	chain incoming { type filter hook input priority 0; ` + incoming + ` }
	chain outgoing { type filter hook output priority 0; ` + outgoing + ` }
}`
	return p.nft(ctx, service, fmt.Sprintf(table, strings.Join(ips, ", ")))
}

// Isolate cuts a node off from the other nodes and from ZooKeeper.
func (p *Project) Isolate(ctx context.Context, id uint32) error {
	others := []string{"zookeeper"}
	for _, e := range p.Without(id) {
		others = append(others, Service(e.ID))
	}
	return p.Cut(ctx, Service(id), others...)
}

// Heal undoes each Cut, Deafen and Bar of a service.
func (p *Project) Heal(ctx context.Context, service string) error {
	return p.nft(ctx, service, "delete table ip cut")
}

// nft runs a script in the network namespace of a service's container.
func (p *Project) nft(ctx context.Context, service, script string) error {
	pid, err := p.Inspect(ctx, service, "{{.State.Pid}}")
	if err != nil {
		return err
	}
	if pid == "0" {
		return fmt.Errorf("service %s is not running", service)
	}
	args := []string{"nsenter", "--target", pid, "--net", "/usr/sbin/nft", "--file", "-"}
	if os.Geteuid() != 0 {
		args = append([]string{"sudo", "--non-interactive"}, args...)
	}
	cmd := harness.Command(ctx, args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(script + "\n")
	_, err = harness.Output(cmd)
	return err
}

// Move starts a stopped node at another address than the one that it had. Docker gives
// out the lowest that is free, so strangers hold those up to the old one meanwhile.
func (p *Project) Move(ctx context.Context, id uint32, old string) (err error) {
	const maxStrangers = 5 // one for each service, whose address may be free
	for range maxStrangers {
		var stranger, ip string
		if stranger, err = docker(ctx, "run", "--detach", "--network", p.name+"_default", "--no-healthcheck", p.name, "dev"); err != nil {
			return err
		}
		defer func() {
			_, rmErr := docker(context.WithoutCancel(ctx), "rm", "--force", stranger)
			err = errors.Join(err, rmErr)
		}()
		if ip, err = docker(ctx, "inspect", "--format", ipFormat, stranger); err != nil {
			return err
		}
		if ip == old {
			break
		}
	}
	_, err = p.Docker(ctx, Service(id), "start")
	return err
}

// Replace gives a stopped node a new container and an empty volume, and starts it.
func (p *Project) Replace(ctx context.Context, service string) error {
	if _, err := p.Docker(ctx, service, "rm"); err != nil {
		return err
	}
	if _, err := docker(ctx, "volume", "rm", p.name+"_"+service); err != nil {
		return err
	}
	_, err := p.Run(ctx, "up", "--no-build", "--no-deps", "--detach", service)
	return err
}
