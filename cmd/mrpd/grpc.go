package main

import (
	"io"

	"google.golang.org/grpc/grpclog"
)

// gRPC and its gateway would write clients' mistakes to standard error, with no bound on their
// rate and not in the log's format. Their logger must be set before either is used.
func init() { grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, io.Discard)) }
