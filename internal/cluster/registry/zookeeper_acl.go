package registry

import (
	"path"
	"slices"

	"github.com/go-zookeeper/zk"
)

// A znode is restricted to the digest of mrpd's credential, and only the server can work
// that out: it depends on the server's hash function and character set. The ACL "auth"
// has it do so, but stands for every identity that the session has proved. With a TLS
// certificate that is one too many, since its holder would then need no password.

// chooseACL sets the ACL of the znodes that the ensemble's sessions create.
func (e *ensemble) chooseACL() {
	switch {
	case e.credential == "":
		e.acl = zk.WorldACL(zk.PermAll)
	case e.access.Cert == "":
		e.acl = zk.AuthACL(zk.PermAll)
	default:
		e.acl = nil // each session learns it
	}
}

// learnACL makes sure that s.acl is set, ahead of creating a znode. It has the server spell
// "auth" out on an empty sibling of that znode, and keeps the digest. Those who list
// znodes pass over the sibling's name, and it ends with the session at the latest.
func (s *zkSession) learnACL(creating string) error {
	if s.acl != nil {
		return nil
	}
	probe := path.Join(path.Dir(creating), "acl-"+randomID())
	return s.call(s.timeout, creating, func() error {
		if _, err := s.conn.Create(probe, nil, zk.FlagEphemeral, zk.AuthACL(zk.PermAll)); err != nil {
			return err
		}
		all, _, err := s.conn.GetACL(probe)
		if err != nil {
			return err
		}
		s.acl = slices.DeleteFunc(all, func(entry zk.ACL) bool { return entry.Scheme != "digest" })
		_ = s.conn.Delete(probe, -1) // a parent may allow creating and not deleting
		return nil
	})
}
