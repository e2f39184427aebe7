package admin

import (
	"bufio"
	"crypto/tls"
	"io"
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrpd/mrpd/internal/front/server/servertest"
)

func TestHalfOpenHTTPClientsAreClosed(t *testing.T) {
	const check = "GET /healthz HTTP/1.1\r\nHost: node\r\n\r\n"
	synctest.Test(t, func(t *testing.T) {
		s, plain, secured := NewServer(Config{Logger: slog.New(slog.DiscardHandler)}), servertest.NewPipes(), servertest.NewPipes()
		defer s.Close()
		go func() { _ = s.Serve(plain) }()
		go func() { _ = s.Serve(tls.NewListener(secured, new(tls.Config))) }()

		servertest.FallSilent(t, secured.Dial(t), "\x16\x03\x01", 10*time.Second)
		servertest.FallSilent(t, plain.Dial(t), "", 10*time.Second)
		servertest.FallSilent(t, plain.Dial(t), check[:len(check)-2], 10*time.Second)
		servertest.FallSilent(t, plain.Dial(t), check, time.Minute) // its reply is never read

		answered := plain.Dial(t)
		if _, err := io.WriteString(answered, check); err != nil {
			t.Fatal(err)
		}
		response, err := http.ReadResponse(bufio.NewReader(answered), nil)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		servertest.FallSilent(t, answered, "", 2*time.Minute)
	})
}
