package topology

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A unit is a kind of quantity, and how the cluster file spells it.
type unit struct {
	example string
	parse   func(string) (int64, bool)
	format  func(int64) string
}

var (
	number   = unit{"a whole number", parseNumber, func(n int64) string { return strconv.FormatInt(n, 10) }}
	size     = unit{"a size such as 512KiB, 200MB or 1GiB", parseSize, formatSize}
	duration = unit{"a duration such as 5ms, 30s, 12h or 7d", parseDuration, formatDuration}
)

var (
	numberPattern = regexp.MustCompile(`^-?\d+(_\d+)*([eE]\+?\d{1,2})?$`)
	sizePattern   = regexp.MustCompile(`^(-?\d+(?:\.\d+)?) ?([A-Za-z]*)$`)
	daysPattern   = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(\d.*)?$`)
)

type suffix struct {
	name  string
	scale int64
}

// Suffixes are listed largest first.
var (
	sizeSuffixes = []suffix{
		{"TiB", 1 << 40}, {"TB", 1e12}, {"GiB", 1 << 30}, {"GB", 1e9},
		{"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"KB", 1e3}, {"B", 1},
	}
	durationSuffixes = []suffix{
		{"d", int64(day)}, {"h", int64(time.Hour)}, {"m", int64(time.Minute)},
		{"s", 1e9}, {"ms", 1e6}, {"us", 1e3}, {"ns", 1},
	}
)

const day = 24 * time.Hour

// parseNumber reads decimal only, so 010 is ten and not YAML's eight.
func parseNumber(s string) (int64, bool) {
	if !numberPattern.MatchString(s) {
		return 0, false
	}
	return scaled(strings.ReplaceAll(s, "_", ""), 1, 0)
}

func parseSize(s string) (int64, bool) {
	m := sizePattern.FindStringSubmatch(s)
	if m == nil {
		return 0, false
	}
	if m[2] == "" {
		return parseNumber(m[1])
	}
	for _, u := range sizeSuffixes {
		if strings.EqualFold(m[2], u.name) {
			return scaled(m[1], u.scale, 0)
		}
	}
	return 0, false
}

// parseDuration reads Go's durations, which may follow a number of days.
func parseDuration(s string) (int64, bool) {
	days := "0"
	if m := daysPattern.FindStringSubmatch(s); m != nil {
		days, s = m[1], "0s"+m[2]
	}
	rest, err := time.ParseDuration(s)
	if err != nil {
		return 0, false
	}
	return scaled(days, int64(day), int64(rest))
}

// scaled returns decimal × scale + extra, rounded down, unless it overflows.
func scaled(decimal string, scale, extra int64) (int64, bool) {
	if len(decimal) > 40 {
		return 0, false
	}
	r, ok := new(big.Rat).SetString(decimal)
	if !ok {
		return 0, false
	}
	n := new(big.Int).Mul(r.Num(), big.NewInt(scale))
	n.Div(n, r.Denom()).Add(n, big.NewInt(extra))
	return n.Int64(), n.IsInt64()
}

func formatSize(n int64) string     { return withSuffix(n, sizeSuffixes) }
func formatDuration(n int64) string { return withSuffix(n, durationSuffixes) }

// withSuffix writes n exactly, in the largest unit that divides it.
func withSuffix(n int64, suffixes []suffix) string {
	for _, u := range suffixes {
		if n != 0 && n%u.scale == 0 {
			return strconv.FormatInt(n/u.scale, 10) + u.name
		}
	}
	return "0"
}
