// Package pki holds a cluster's certificates: the roles that they carry, mutual TLS
// with files that may change, and a small CA. docs/security.md has the threat model.
package pki

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A Role is what a certificate's holder may do. Each includes those before it.
type Role uint8

// The roles. Anyone is for a connection with no certificate.
const (
	Anyone Role = iota
	ReadOnly
	ReadWrite
	Admin
	Node
)

var roleNames = []string{"anonymous", "read-only", "read-write", "admin", "node"}

func (r Role) String() string { return roleNames[r] }

// ParseRole returns the role that a certificate can name so.
func ParseRole(name string) (Role, error) {
	if i := slices.Index(roleNames, name); i > 0 {
		return Role(i), nil
	}
	return Anyone, fmt.Errorf("a role is node, admin, read-write or read-only, not %q", name)
}

const nodePrefix = "node-"

// An Identity is a certificate's subject: its organizational unit is the role, and
// its common name the Name.
type Identity struct {
	Role Role
	Name string
}

// NodeIdentity returns the identity that a node's certificate must have.
func NodeIdentity(id uint32) Identity { return Identity{Node, fmt.Sprint(nodePrefix, id)} }

// NodeID returns the id of a node, or zero for anyone else.
func (id Identity) NodeID() uint32 {
	n, _ := strconv.ParseUint(strings.TrimPrefix(id.Name, nodePrefix), 10, 31) // checked by going back
	if id != NodeIdentity(uint32(n)) {
		return 0
	}
	return uint32(n)
}

func (id Identity) String() string { return fmt.Sprintf("%.64q, with the role %v", id.Name, id.Role) }

func identityOf(cert *x509.Certificate) (id Identity, err error) {
	id.Name = cert.Subject.CommonName
	if id.Role, err = ParseRole(strings.Join(cert.Subject.OrganizationalUnit, ",")); err != nil {
		return id, fmt.Errorf("the certificate of %.64q must have a role as its organizational unit: %w", id.Name, err)
	}
	if id.Role == Node && id.NodeID() == 0 {
		return Identity{}, fmt.Errorf("a node's certificate must be named %sID, not %.64q", nodePrefix, id.Name)
	}
	return id, nil
}

// Peer returns who is at the other end of a connection made with Credentials.
func Peer(state tls.ConnectionState) Identity {
	if len(state.PeerCertificates) == 0 {
		return Identity{}
	}
	id, _ := identityOf(state.PeerCertificates[0]) // the handshake has checked it
	return id
}
