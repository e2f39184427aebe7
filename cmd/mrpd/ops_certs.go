package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

// tlsFlags adds the flags that turn TLS on.
func tlsFlags(cmd *cobra.Command, files *client.TLS) {
	cmd.Flags().StringVar(&files.Cert, "tls-cert", "", "certificate `file`; with --tls-key and --tls-ca it turns TLS on")
	cmd.Flags().StringVar(&files.Key, "tls-key", "", "key `file` of that certificate")
	cmd.Flags().StringVar(&files.CA, "tls-ca", "", "`file` of the CAs to trust")
}

func newCertsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "certs",
		Short: "Make a CA and certificates for mutual TLS",
		Example: `  mrpd certs ca
  mrpd certs node 1 --host node1.example
  mrpd certs client billing --role read-write`,
	}
	var (
		hosts []string
		role  string
	)
	ca := certCommand(&cobra.Command{
		Use: "ca", Short: "Make a cluster's CA", Example: "  mrpd certs ca --dir certs", Args: takes(0, 0),
	}, 3650, func(dir string, life time.Duration, _ []string) (pki.Files, error) { return pki.NewCA(dir, life) })

	node := certCommand(&cobra.Command{
		Use: "node ID", Short: "Make a node's certificate", Example: "  mrpd certs node 1 --host node1.example,192.0.2.1", Args: takes(1, 1),
	}, 365, func(dir string, life time.Duration, args []string) (pki.Files, error) {
		id, err := parseNode(args[0])
		if err != nil {
			return pki.Files{}, err
		}
		return pki.Issue(dir, pki.NodeIdentity(uint32(id)), hosts, life)
	})
	node.Flags().StringSliceVar(&hosts, "host", []string{"localhost", "127.0.0.1"}, "the node's `names` and addresses, for browsers and other clients that check them")

	holder := certCommand(&cobra.Command{
		Use: "client NAME --role ROLE", Short: "Make a client's certificate", Example: "  mrpd certs client billing --role read-write", Args: takes(1, 1),
	}, 365, func(dir string, life time.Duration, args []string) (pki.Files, error) {
		r, err := pki.ParseRole(role)
		if err != nil || r == pki.Node {
			return pki.Files{}, usageError("--role is admin, read-write or read-only, not %q", role)
		}
		return pki.Issue(dir, pki.Identity{Role: r, Name: args[0]}, nil, life)
	})
	holder.Flags().StringVar(&role, "role", "", "`admin|read-write|read-only`: what the client may do")
	require(holder, "role")

	cmd.AddCommand(ca, node, holder)
	return cmd
}

// certCommand makes cmd run create, and name the files that it wrote.
func certCommand(cmd *cobra.Command, days int, create func(dir string, life time.Duration, args []string) (pki.Files, error)) *cobra.Command {
	const maxDays = 36500
	dir := cmd.Flags().String("dir", "certs", "the `folder` of the CA and what it issues")
	cmd.Flags().IntVar(&days, "days", days, "how long the certificate is valid")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if days < 1 || days > maxDays {
			return usageError("--days is 1 to %d, not %d", maxDays, days)
		}
		files, err := create(*dir, time.Duration(days)*24*time.Hour, args)
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "%s\n%s\n", printable(files.Cert), printable(files.Key))
		}
		return usageIfInvalid(err)
	}
	return cmd
}
