// Package version names the running build.
package version

import "runtime/debug"

// release is set at link time by release builds.
var release string

// String returns the release's version, or else the module's, or else "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == "github.com/mrpd/mrpd" && m.Version != "" && m.Version != "(devel)" {
				return m.Version
			}
		}
	}
	return "devel"
}
