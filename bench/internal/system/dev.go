package system

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/mrpd/mrpd/test/harness"
)

// Dev is a `mrpd dev` with its default cluster.
type Dev struct {
	harness.Endpoints
	Data    string
	ports   *harness.Ports
	process *harness.Process
}

// StartDev starts `mrpd dev`, and waits until it has settled.
func (l *Lab) StartDev(ctx context.Context) (_ *Dev, err error) {
	binary, err := l.Binary(ctx)
	if err != nil {
		return nil, err
	}
	dir, err := l.Folder()
	if err != nil {
		return nil, err
	}
	d := &Dev{Data: filepath.Join(dir, "data")}
	if d.ports, err = harness.ReservePorts(); err != nil {
		return nil, err
	}
	if d.process, err = binary.Start(dir, "dev", "--data", d.Data, "--port", fmt.Sprint(d.ports.First)); err != nil {
		d.ports.Release()
		return nil, err
	}
	defer Abandon(d, &err)
	for i := range 3 {
		d.Endpoints = append(d.Endpoints, harness.Endpoint{ID: uint32(i + 1), ClientAddr: d.ports.Addr(i), HTTPAddr: d.ports.Addr(100 + i)})
	}
	ctx, cancel := context.WithTimeout(ctx, StartTimeout)
	defer cancel()
	if err := d.WaitSettled(ctx); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, d.process.Report())
	}
	return d, nil
}

// PIDs returns the one process.
func (d *Dev) PIDs() []int { return []int{d.process.PID()} }

// Close kills the process and removes its data.
func (d *Dev) Close() error {
	defer d.ports.Release()
	return errors.Join(d.process.Kill(), Discard(filepath.Dir(d.Data)))
}
