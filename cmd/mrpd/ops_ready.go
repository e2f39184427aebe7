package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/base/resolve"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

func newReadyCommand() *cobra.Command {
	var (
		addr  string
		files pki.Files
	)
	cmd := &cobra.Command{
		Use:     "ready",
		Short:   "Exit with 0 if a node is ready, for health checks that have no HTTP client",
		Example: "  mrpd ready --http-addr 127.0.0.1:7302",
		Args:    takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			host, _, err := net.SplitHostPort(addr)
			if err != nil {
				return usageError("--http-addr: %q is not HOST:PORT", addr)
			}
			// A slow name server does not count against the node's time to answer.
			if _, err := resolve.Host(cmd.Context(), host); err != nil {
				return fmt.Errorf("no answer from %s: %v", addr, err) //nolint:errorlint // advice about --addr would mislead
			}
			dial := func(ctx context.Context, _, addr string) (net.Conn, error) { return resolve.Dial(ctx, addr) }
			// No proxy from the environment: the node is asked directly.
			scheme, transport := "http://", &http.Transport{DialContext: dial}
			if credentials, err := pki.Load(files, slog.New(slog.DiscardHandler)); err != nil {
				return usageError("%w", err)
			} else if credentials != nil {
				scheme, transport.TLSClientConfig = "https://", credentials.Client()
			}
			request, err := http.NewRequestWithContext(cmd.Context(), http.MethodGet, scheme+addr+"/readyz", nil)
			if err != nil {
				return usageError("--http-addr: %v", err)
			}
			response, err := (&http.Client{Transport: transport, Timeout: 5 * time.Second}).Do(request)
			if err != nil {
				return fmt.Errorf("no answer from %s: %v", addr, errors.Unwrap(err)) //nolint:errorlint // advice about --addr would mislead
			}
			defer func() { _ = response.Body.Close() }()
			body, err := io.ReadAll(io.LimitReader(response.Body, 4096))
			if err == nil && response.StatusCode != http.StatusOK {
				err = fmt.Errorf("not ready: %s", strings.TrimSpace(string(body)))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&addr, "http-addr", defaultHTTPAddr, "the node's HTTP `address`")
	tlsFlags(cmd, &files)
	return cmd
}
