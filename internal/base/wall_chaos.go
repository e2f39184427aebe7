//go:build chaos

package base

import (
	"hash/maphash"
	"os"
	"time"
)

// wallJumps is how often the wrong clock jumps.
const wallJumps = 5 * time.Second

var (
	wallSeed = maphash.MakeSeed() // so each process is wrong in a way of its own
	built    = buildTime()
)

func buildTime() time.Time {
	path, _ := os.Executable() // Stat then fails
	info, err := os.Stat(path)
	if err != nil {
		panic(err)
	}
	return info.ModTime()
}

// Wall returns a wall clock that is wrong, and jumps both ways. Slots keep the furthest that
// any clock has shown, so the error grows with the binary's age, up to ten times that.
func Wall(now time.Time) time.Time {
	period := now.Truncate(wallJumps)
	share := float64(int64(maphash.Comparable(wallSeed, period.Unix()))) / (1 << 63) // from −1 to 1
	return now.Round(0).Add(time.Duration(share * 10 * float64(period.Sub(built))))
}
