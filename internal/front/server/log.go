package server

import (
	"cmp"
	"context"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// logService is the Log service of mrpd.thrift.
type logService struct{}

func (logService) OpenSession(ctx context.Context, req *mrpd.OpenSessionRequest) (*mrpd.OpenSessionResponse, error) {
	return onService(ctx, topology.LogService, req, (*serviceCall).openSession)
}

func (logService) Append(ctx context.Context, req *mrpd.AppendRequest) (*mrpd.AppendResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.AppendResponse, error) {
		r, err := command.Run(ctx, c.under(req.ID), &logcmd.Command{Kind: logcmd.Append, Logs: req.Logs, Value: req.Value})
		return &mrpd.AppendResponse{Positions: thriftio.Each(r.Appended, func(a logcmd.Appended) int64 { return int64(a.Position) })}, err
	})
}

func (logService) Read(ctx context.Context, req *mrpd.LogReadRequest) (*mrpd.LogReadResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.LogReadResponse, error) {
		if err := notNegative("a position", req.Position); err != nil {
			return nil, err
		}
		r, err := command.Run(ctx, c, &logcmd.Command{Kind: logcmd.Read, Logs: []string{req.Log}, Position: uint64(req.Position)})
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
		r, err := logcmd.ReadPage(ctx, c, &logcmd.Command{
			Kind: logcmd.Range, Logs: []string{req.Log}, Position: uint64(req.GetPosition()), Oldest: req.Position == nil,
			Limit: uint32(req.MaxEntries), MaxBytes: uint32(req.MaxBytes),
		}, pollWait(req.WaitMs))
		return &mrpd.LogRangeResponse{Position: int64(r.Position), Values: r.Values, FirstPosition: int64(r.First), EndPosition: int64(r.End)}, err
	})
}

func (logService) ListLogs(ctx context.Context, req *mrpd.ListLogsRequest) (*mrpd.ListLogsResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.ListLogsResponse, error) {
		if err := notNegative("a page", req.Page); err != nil {
			return nil, err
		}
		logs, next, err := logcmd.ListPage(ctx, c, uint64(req.Page))
		return &mrpd.ListLogsResponse{NextPage: int64(next), Logs: thriftio.Each(logs, func(l logcmd.Listed) *mrpd.LogInfo {
			return &mrpd.LogInfo{Name: []byte(l.Name), FirstPosition: int64(l.First), EndPosition: int64(l.End)}
		})}, err
	})
}

func (logService) Trim(ctx context.Context, req *mrpd.TrimRequest) (*mrpd.TrimResponse, error) {
	return onService(ctx, topology.LogService, req, func(c *serviceCall) (*mrpd.TrimResponse, error) {
		if err := notNegative("a position", req.Position); err != nil {
			return nil, err
		}
		r, err := logcmd.TrimFully(ctx, c, req.Log, uint64(req.Position))
		return &mrpd.TrimResponse{FirstPosition: int64(r.First), EndPosition: int64(r.End)}, err
	})
}
