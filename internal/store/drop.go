package store

import (
	"errors"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// DropRings discards the logs of the rings that keep rejects. It opens and closes each
// disk that has any and is still there, and returns their names. No Disk may be open.
func (f *Folder) DropRings(keep func(topology.RingID) bool, open func(name string) (*Disk, error)) (disks []string, _ error) {
	dropped := map[string]map[topology.RingID]topology.Storage{}
	for id, r := range f.currentManifest().rings {
		if keep(id) || r.mode == topology.Memory {
			continue
		}
		if dropped[r.disk] == nil {
			dropped[r.disk] = map[topology.RingID]topology.Storage{}
		}
		dropped[r.disk][id] = r.mode
	}
	for name, rings := range dropped {
		d, err := open(name)
		if errors.Is(err, errNoDisk) {
			continue
		} else if err != nil {
			return nil, err
		}
		disks = append(disks, name)
		if err := errors.Join(d.discard(rings), d.Close()); err != nil {
			return nil, err
		}
	}
	// A ring with its home in memory keeps its promise, and is on no disk.
	_, err := f.update(func(m *manifest) {
		for _, rings := range dropped {
			for id := range rings {
				r := m.rings[id]
				r.home = home{mode: topology.Memory}
				m.rings[id] = r
			}
		}
	})
	return disks, err
}

func (d *Disk) discard(rings map[topology.RingID]topology.Storage) error {
	for id, mode := range rings {
		l, _, err := d.Open(id, mode, func(uint64, error) {})
		if err == nil {
			_, err = l.Discard()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
