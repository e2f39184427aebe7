package test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/apache/thrift/lib/go/thrift"

	api "github.com/mrpd/mrpd/thrift/mrpd"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

// A call is a request's very bytes, and its answer by field id. No generated code
// takes part in a replay, so a change to the IDL cannot hide.
type call struct {
	Method, Protocol string
	Request          []byte
	Answer           any
}

func speak(protocol string, t thrift.TTransport) thrift.TProtocol {
	if strings.HasPrefix(protocol, "framed") {
		t = thrift.NewTFramedTransportConf(t, nil)
	}
	if strings.HasSuffix(protocol, "compact") {
		return thrift.NewTCompactProtocolConf(t, nil)
	}
	return thrift.NewTBinaryProtocolConf(t, nil)
}

// unpromised are the fields of answers that may differ: cursors, sessions and descriptions.
var unpromised = map[string][]string{
	"Multicast:deliver": {".0.1.3", ".0.2"}, "Multicast:endCursor": {".0.1"}, "Multicast:subscription": {".0.3"}, "Store:openSession": {".0.1"},
}

func (f *fixture) replayCalls(addr string) {
	var calls []call
	f.load("calls.json", &calls)
	for i, c := range calls {
		got := f.replayCall(addr, c)
		if f.recording {
			calls[i].Answer = got
		} else if !holds(got, c.Answer) {
			f.Errorf("call %d, %s in %s, answered\n%v\nwant\n%v", i, c.Method, c.Protocol, got, c.Answer)
		}
	}
	if f.recording {
		f.save("calls.json", calls)
	}
}

func (f *fixture) replayCall(addr string, c call) any {
	conn, err := new(net.Dialer).DialContext(f.ctx, "tcp", addr)
	must(f, err)
	defer conn.Close()
	defer context.AfterFunc(f.ctx, func() { _ = conn.Close() })()
	_, err = conn.Write(c.Request)
	must(f, err)
	p := speak(c.Protocol, thrift.NewStreamTransportR(conn))
	if _, kind, _, err := p.ReadMessageBegin(f.ctx); err != nil || kind != thrift.REPLY {
		f.Fatalf("%s in %s: a message of kind %d, %v", c.Method, c.Protocol, kind, err)
	}
	skip := map[string]bool{}
	for _, path := range unpromised[c.Method] {
		skip[path] = true
	}
	for id := 1; id <= 9; id++ {
		skip[fmt.Sprintf(".%d.1", id)] = true // an exception's message
	}
	return f.decode(p, thrift.STRUCT, "", skip)
}

// decode returns a struct as a map, a list as a slice, and the rest as text with its type.
func (f *fixture) decode(p thrift.TProtocol, kind thrift.TType, path string, skip map[string]bool) any {
	text := func(v any, err error) any { must(f, err); return fmt.Sprintf("%T %v", v, v) }
	switch kind {
	case thrift.BOOL:
		return text(p.ReadBool(f.ctx))
	case thrift.I32:
		return text(p.ReadI32(f.ctx))
	case thrift.I64:
		return text(p.ReadI64(f.ctx))
	case thrift.STRING:
		s, err := p.ReadString(f.ctx)
		must(f, err)
		return strings.Trim(strconv.Quote(s), `"`)
	case thrift.LIST:
		kind, n, err := p.ReadListBegin(f.ctx)
		must(f, err)
		items := make([]any, n)
		for i := range items {
			items[i] = f.decode(p, kind, path, skip)
		}
		return items
	case thrift.STRUCT:
		_, err := p.ReadStructBegin(f.ctx)
		must(f, err)
		for fields := map[string]any{}; ; {
			_, kind, id, err := p.ReadFieldBegin(f.ctx)
			if must(f, err); kind == thrift.STOP {
				must(f, p.ReadStructEnd(f.ctx))
				return fields
			}
			path := fmt.Sprint(path, ".", id)
			if value := f.decode(p, kind, path, skip); !skip[path] {
				fields[fmt.Sprint(id)] = value
			}
		}
	}
	must(f, p.Skip(f.ctx, kind))
	return kind.String()
}

// saveCalls saves requests, with no answers yet.
func (f *fixture) saveCalls(cursor string) {
	var calls []call
	var protocol string
	add := func(method string, args thrift.TStruct) {
		buffer := thrift.NewTMemoryBuffer()
		p := speak(protocol, buffer)
		must(f, errors.Join(p.WriteMessageBegin(f.ctx, method, thrift.CALL, 1), args.Write(f.ctx, p), p.WriteMessageEnd(f.ctx), p.Flush(f.ctx)))
		calls = append(calls, call{Method: method, Protocol: protocol, Request: buffer.Bytes()})
	}
	for _, protocol = range []string{"framed binary", "compact"} {
		name, value := []byte(protocol), []byte("\x00\xff")
		add("deliver", &uringpaxos.URingPaxosDeliverArgs{Timeout: 60_000})
		add("safe", &uringpaxos.URingPaxosSafeArgs{Ring: 1, Instance: 1})
		add("propose", &uringpaxos.URingPaxosProposeArgs{Value: &uringpaxos.Value{Cmd: name}})

		batch := &api.MulticastMulticastArgs{Request: &api.MulticastRequest{Group: 2, Messages: [][]byte{name, value}, Sender: protocol, Number: 1}}
		add("Multicast:multicast", batch)
		add("Multicast:multicast", batch)
		batch.Request.Number = 9
		add("Multicast:multicast", batch)
		batch.Request.Group = 99
		add("Multicast:multicast", batch)
		add("Multicast:endCursor", &api.MulticastEndCursorArgs{Request: &api.EndCursorRequest{Groups: []int32{1, 2}}})
		add("Multicast:deliver", &api.MulticastDeliverArgs{Request: &api.DeliverRequest{Groups: []int32{1, 2}, Cursor: cursor, MaxMessages: 1, WaitMs: 60_000}})
		add("Multicast:acknowledge", &api.MulticastAcknowledgeArgs{Request: &api.AcknowledgeRequest{Subscriber: protocol, Groups: []int32{1}, Cursor: cursor}})
		add("Multicast:changeSubscription", &api.MulticastChangeSubscriptionArgs{Request: &api.ChangeSubscriptionRequest{Subscriber: protocol, AddGroups: []int32{2}}})
		add("Multicast:subscription", &api.MulticastSubscriptionArgs{Request: &api.SubscriptionRequest{Subscriber: protocol}})
		add("Multicast:unsubscribe", &api.MulticastUnsubscribeArgs{Request: &api.UnsubscribeRequest{Subscriber: protocol}})

		write := &api.StoreWriteRequest{Key: name, Value: value}
		add("Store:openSession", &api.StoreOpenSessionArgs{Request: &api.OpenSessionRequest{}})
		add("Store:insert", &api.StoreInsertArgs{Request: write})
		add("Store:insert", &api.StoreInsertArgs{Request: write})
		add("Store:update", &api.StoreUpdateArgs{Request: write})
		add("Store:put", &api.StorePutArgs{Request: &api.StoreWriteRequest{Key: name, IfVersion: new(int64(0))}})
		add("Store:read", &api.StoreReadArgs{Request: &api.StoreReadRequest{Key: name}})
		add("Store:remove", &api.StoreRemoveArgs{Request: write})
		add("Store:scan", &api.StoreScanArgs{Request: &api.ScanRequest{FromKey: []byte("a"), ToKey: []byte("c"), MaxEntries: 2}})
		add("Store:txn", &api.StoreTxnArgs{Request: &api.TxnRequest{
			Conditions: []*api.TxnCondition{{Test: api.TxnTest_EXISTS, Key: []byte("x")}},
			Ops:        []*api.TxnOp{{Kind: api.TxnKind_ADD, Key: []byte("x"), Delta: -1}, {Kind: api.TxnKind_READ, Key: []byte("x")}},
		}})

		add("Log:append", &api.LogAppendArgs{Request: &api.AppendRequest{Logs: []string{"orders", protocol}, Value: value}})
		add("Log:read", &api.LogReadArgs{Request: &api.LogReadRequest{Log: "orders", Position: 1}})
		add("Log:read", &api.LogReadArgs{Request: &api.LogReadRequest{Log: "orders", Position: 0}})
		add("Log:readRange", &api.LogReadRangeArgs{Request: &api.LogRangeRequest{Log: "orders"}})
		add("Log:trim", &api.LogTrimArgs{Request: &api.TrimRequest{Log: protocol, Position: 1}})

		add("Replicas:describe", &api.ReplicasDescribeArgs{Request: &api.DescribeRequest{ServiceName: "store"}})
		add("Replicas:submit", &api.ReplicasSubmitArgs{Request: &api.SubmitRequest{
			ServiceName: "store", Partitions: []int32{0}, ReadOnly: true, Commands: [][]byte{[]byte("\x01\x01\x01a")}, // read "a"
		}})
		add("Admin:ping", &api.AdminPingArgs{Request: &api.PingRequest{}})
	}
	f.save("calls.json", calls)
}
