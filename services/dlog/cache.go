package dlog

const chunkBytes = 256 << 10

// A cache is the last limit bytes of the stream of appended records. It is a
// ring, allocated in chunks as it fills, and needs no index of its own.
type cache struct {
	limit  int64
	end    int64 // bytes ever added
	chunks [][]byte
}

func (c *cache) add(b []byte) {
	for len(b) > 0 {
		if size := int64(len(c.chunks)) * chunkBytes; c.end == size && size < c.limit {
			c.chunks = append(c.chunks, make([]byte, min(chunkBytes, c.limit-size)))
		}
		n := copy(c.from(c.end), b)
		b, c.end = b[n:], c.end+int64(n)
	}
}

// read fills b from a point of the stream, if the cache still holds it.
func (c *cache) read(b []byte, at int64) bool {
	if at < max(0, c.end-c.limit) {
		return false
	}
	for len(b) > 0 {
		n := copy(b, c.from(at))
		b, at = b[n:], at+int64(n)
	}
	return true
}

// from returns the rest of the chunk that holds a point of the stream.
func (c *cache) from(at int64) []byte {
	at %= c.limit
	return c.chunks[at/chunkBytes][at%chunkBytes:]
}
