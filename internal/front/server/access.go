package server

import (
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

// roles gives the least role for each method. Store:txn, Replicas:submit and
// Replicas:submitBundle need ReadWrite too if they write, which serviceCall.request sees.
var roles = map[pki.Role][]string{
	pki.ReadOnly: {
		"Multicast:deliver", "Multicast:endCursor", "Multicast:subscription",
		"Multicast:findCursor", "Multicast:findGroups", "Multicast:listSubscribers", "Log:listLogs",
		"Store:read", "Store:scan", "Store:count", "Store:txn", "Log:read", "Log:readRange",
		"Store:watch", "Store:watchMany", "Store:readLease", "Store:leaseKeys", "Store:listLeases", "Store:partitions",
		"Replicas:describe", "Replicas:submit", "Replicas:submitBundle", "Replicas:collect", "Replicas:read", "Replicas:follow",
		"Admin:status", "Admin:ping",
	},
	pki.ReadWrite: {
		"Multicast:multicast", "Multicast:acknowledge", "Multicast:changeSubscription", "Multicast:unsubscribe", "Multicast:rewind",
		"Store:openSession", "Store:insert", "Store:update", "Store:put", "Store:remove", "Store:removeRange", "Store:compact",
		"Store:grantLease", "Store:renewLease", "Store:revokeLease",
		"Log:openSession", "Log:append", "Log:trim",
		"Replicas:openSession", "Replicas:openReplies", "Replicas:fetch",
		// URingPaxos's deliver takes from a queue that all callers share.
		"propose", "nb_propose", "deliver", "nb_deliver", "safe",
	},
	pki.Admin: {"Admin:backup"},
}

// leastRole is roles by method.
var leastRole = func() map[string]pki.Role {
	least := map[string]pki.Role{}
	for role, methods := range roles {
		for _, name := range methods {
			least[name] = role
		}
	}
	return least
}()

// mayCall refuses a method that the table lacks, as well as one above the client's role.
func (c *conn) mayCall(method string) error {
	least, listed := leastRole[method]
	if !listed {
		least = pki.Node
	}
	return c.need(least, method)
}

func (c *conn) need(least pki.Role, what string) error {
	if c.s.cfg.TLS == nil || c.peer.Role >= least {
		return nil
	}
	return fault.New(fault.ErrDenied, "%s needs the role %v, and this client is %v", what, least, c.peer)
}
