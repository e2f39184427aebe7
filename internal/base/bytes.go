package base

import (
	"strconv"
	"strings"
)

// FormatBytes writes a size for people to read, to one decimal place.
func FormatBytes[N ~int | ~int64 | ~uint64](n N) string {
	v, units := float64(n), []string{"B", "KiB", "MiB", "GiB", "TiB"}
	for v >= 1024 && len(units) > 1 {
		v, units = v/1024, units[1:]
	}
	return strings.TrimSuffix(strconv.FormatFloat(v, 'f', 1, 64), ".0") + " " + units[0]
}
