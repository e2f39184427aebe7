package server

import (
	"cmp"
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// logService is the Log service of mrpd.thrift.
type logService struct{}

// log validates a command, runs it and returns its answer. A range that finds
// nothing waits up to waitMs for an entry.
func (c *serviceCall) log(id *mrpd.RequestId, cmd *logcmd.Command, waitMs int32) (logcmd.Result, error) {
	parts, err := cmd.Route(c.spec, c.limits)
	if err != nil {
		return logcmd.Result{}, err
	}
	encoded := cmd.Encode()
	results, err := c.run(id, parts, cmd.ReadOnly(), encoded)
	if err != nil {
		return logcmd.Result{}, err
	}
	r, err := cmd.Answer(results)
	if err == nil && waitMs != 0 && len(r.Values) == 0 {
		var result []byte
		if result, err = c.follow(parts[0], encoded, results[0], waitMs); err == nil {
			r, err = cmd.Answer([][]byte{result})
		}
	}
	if err == nil && cmd.ReadOnly() {
		err = c.reserveReply(false, r.Values)
	}
	return r, err
}

func (logService) OpenSession(ctx context.Context, req *mrpd.OpenSessionRequest) (*mrpd.OpenSessionResponse, error) {
	return onService(ctx, topology.LogService, req, (*serviceCall).openSession)
}

func (logService) Append(ctx context.Context, req *mrpd.AppendRequest) (*mrpd.AppendResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.AppendResponse, error) {
		r, err := c.log(req.ID, &logcmd.Command{Kind: logcmd.Append, Logs: req.Logs, Value: req.Value}, 0)
		return &mrpd.AppendResponse{Positions: thriftio.Each(r.Appended, func(a logcmd.Appended) int64 { return int64(a.Position) })}, err
	})
}

func (logService) Read(ctx context.Context, req *mrpd.LogReadRequest) (*mrpd.LogReadResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.LogReadResponse, error) {
		if err := notNegative("a position", req.Position); err != nil {
			return nil, err
		}
		r, err := c.log(nil, &logcmd.Command{Kind: logcmd.Read, Logs: []string{req.Log}, Position: uint64(req.Position)}, 0)
		if err != nil {
			return nil, err
		}
		return &mrpd.LogReadResponse{Value: r.Values[0]}, nil
	})
}

func (logService) ReadRange(ctx context.Context, req *mrpd.LogRangeRequest) (*mrpd.LogRangeResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.LogRangeResponse, error) {
		if err := cmp.Or(notNegative("a position", req.GetPosition()), notNegative("a limit or a wait", req.MaxEntries, req.MaxBytes, req.WaitMs)); err != nil {
			return nil, err
		}
		r, err := c.log(nil, &logcmd.Command{
			Kind: logcmd.Range, Logs: []string{req.Log}, Position: uint64(req.GetPosition()), Oldest: req.Position == nil,
			Limit: uint32(req.MaxEntries), MaxBytes: uint32(req.MaxBytes),
		}, req.WaitMs)
		return &mrpd.LogRangeResponse{Position: int64(r.Position), Values: r.Values, FirstPosition: int64(r.First), EndPosition: int64(r.End)}, err
	})
}

func (logService) Trim(ctx context.Context, req *mrpd.TrimRequest) (*mrpd.TrimResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.TrimResponse, error) {
		r, err := logcmd.Result{More: true}, notNegative("a position", req.Position)
		for again := false; err == nil && r.More; again = true {
			r, err = c.log(nil, &logcmd.Command{Kind: logcmd.Trim, Logs: []string{req.Log}, Position: uint64(req.Position)}, 0)
			if err != nil && again {
				err = fault.New(fault.ErrOutcomeUnknown, "the log is trimmed, but repeat the trim to free all its disk space: %v", err)
			}
		}
		return &mrpd.TrimResponse{FirstPosition: int64(r.First), EndPosition: int64(r.End)}, err
	})
}
