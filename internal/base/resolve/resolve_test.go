package resolve

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnAnswerServesUntilABetterOneComes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type reply struct {
			after time.Duration
			addrs []string
			err   error
		}
		replies := make(chan reply, 1)
		c := cache{names: map[string]*name{}, lookup: func(context.Context, string) ([]string, error) {
			r := <-replies
			time.Sleep(r.after)
			return r.addrs, r.err
		}}
		const slow = 5 * time.Second
		failing, gone := &net.DNSError{Err: "misbehaving", IsTemporary: true}, &net.DNSError{Err: "no such host", IsNotFound: true}
		for i, step := range []struct {
			reply
			want string
		}{
			{reply{slow, []string{"a"}, nil}, "no answer yet"},
			{reply{slow, []string{"b"}, nil}, "[a]"},
			{reply{slow, nil, failing}, "[b]"},
			{reply{0, nil, failing}, "[b]"},
			{reply{0, []string{"c"}, nil}, "[c]"},
			{reply{0, nil, gone}, "no such host"},
			{reply{slow, []string{"d"}, nil}, "no such host"},
			{reply{slow, []string{"d"}, nil}, "[d]"},
		} {
			replies <- step.reply
			for range 1 + step.after/slow { // a second caller shares a slow lookup
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				addrs, err := c.host(ctx, "host")
				if got := fmt.Sprint(addrs, err); !strings.Contains(got, step.want) || err == nil && ctx.Err() != nil {
					t.Errorf("step %d: got %s, with the context at %v; want %s", i, got, ctx.Err(), step.want)
				}
				cancel()
			}
			time.Sleep(slow)
			synctest.Wait()
		}
	})
}

func TestEveryAddressIsTried(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	_, port, _ := net.SplitHostPort(l.Addr().String())
	conn, err := dialFirst(t.Context(), []string{"::1", "127.0.0.1"}, port)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = conn.Close(), l.Close()
	if _, err := dialFirst(t.Context(), []string{"127.0.0.1", "::1"}, port); err == nil {
		t.Error("a closed port took a connection")
	}
}
