package datagram

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
)

// Every replica knows a channel's key, and none can know the nonces that another has
// used, or that it used itself before a restart. So each Writer draws a random sender
// id and seals with a key of its own, HMAC-SHA-256(channel's key, sender), in
// AES-256-GCM. The nonce is four zero bytes and the counter, which starts at 1. The
// header is the additional data.
const (
	senderSize = 16
	// maxSenders bounds the senders of a channel. Forgetting one would let its
	// datagrams be replayed, so further ones are refused.
	maxSenders = 256
	// window is how far a datagram may lag its sender's latest.
	window = 64
)

var (
	errReplay  = errors.New("the datagram is a replay, or too old")
	errSenders = errors.New("the channel has too many senders")
)

func senderCipher(key []byte, id [senderSize]byte) cipher.AEAD {
	mac := hmac.New(sha256.New, key)
	mac.Write(id[:])
	block, _ := aes.NewCipher(mac.Sum(nil)) // the key's size is right
	aead, _ := cipher.NewGCM(block)         // and so is the block's
	return aead
}

func nonceOf(counter uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), counter)
}

type sealer struct {
	id      [senderSize]byte
	aead    cipher.AEAD
	counter uint64
}

func newSealer(key []byte) *sealer {
	s := new(sealer)
	_, _ = rand.Read(s.id[:]) // it never fails
	s.aead = senderCipher(key, s.id)
	return s
}

// seal completes a datagram of which b is the plain header.
func (s *sealer) seal(b, records []byte) []byte {
	s.counter++
	b = binary.BigEndian.AppendUint64(append(b, s.id[:]...), s.counter)
	header := [sealedHeader]byte(b) // Seal's output may not overlap its additional data
	return s.aead.Seal(b, nonceOf(s.counter), records, header[:])
}

type opener struct {
	key     []byte
	senders map[[senderSize]byte]*sender
}

type sender struct {
	aead   cipher.AEAD
	latest uint64
	seen   uint64 // bit i stands for counter latest − i
}

// open returns a datagram's records. Only an authentic one changes o.
func (o *opener) open(b []byte) ([]byte, error) {
	if len(b) < sealedHeader {
		return nil, errNotOurs
	}
	id, counter := [senderSize]byte(b[plainHeader:]), binary.BigEndian.Uint64(b[plainHeader+senderSize:])
	s := o.senders[id]
	switch {
	case s == nil && len(o.senders) == maxSenders:
		return nil, errSenders
	case s == nil:
		s = &sender{aead: senderCipher(o.key, id)}
	case counter <= s.latest && (s.latest-counter >= window || s.seen>>(s.latest-counter)&1 == 1):
		return nil, errReplay
	}
	sealed := b[sealedHeader:]
	records, err := s.aead.Open(sealed[:0], nonceOf(counter), sealed, b[:sealedHeader])
	if err != nil {
		return nil, err
	}
	if counter > s.latest {
		s.seen, s.latest = s.seen<<(counter-s.latest), counter
	}
	s.seen |= 1 << (s.latest - counter)
	o.senders[id] = s
	return records, nil
}
