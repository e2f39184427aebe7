package compose

import (
	"archive/zip"
	"context"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/test/harness"
)

// recipe is part of each stand-in's tag, so that an edit here makes new ones.
//
//go:embed standin.go rootfs.go zookeeper.sh
var recipe embed.FS

// label marks the stand-ins, and the build stages that start from them.
const label = "mrpd.test.stand-in"

// standIns returns the images that take the place of golang and zookeeper. They
// are kept for a week, for later runs.
func standIns(ctx context.Context, root string) (goImage, zooKeeperImage string, err error) {
	// This only saves space, and fails if another run is at it.
	_, _ = docker(ctx, "image", "prune", "--all", "--force", "--filter", "label="+label, "--filter", "until=168h")
	if goImage, err = goStandIn(ctx, root); err != nil {
		return "", "", fmt.Errorf("making the stand-in for golang: %w", err)
	}
	if zooKeeperImage, err = zooKeeperStandIn(ctx); err != nil {
		return "", "", fmt.Errorf("making the stand-in for zookeeper: %w", err)
	}
	return goImage, zooKeeperImage, nil
}

// Empty returns an image with no program, for running one that is mounted into it.
func Empty(ctx context.Context) (string, error) {
	return image(ctx, "empty", nil, nil, func(*rootFS) {})
}

// image returns an image tagged by what it is made from, and imports it unless
// it exists. settings are Dockerfile instructions.
func image(ctx context.Context, name string, madeFrom, settings []string, fill func(*rootFS)) (string, error) {
	hash := sha256.New()
	fmt.Fprintf(hash, "%q", madeFrom)
	for _, file := range []string{"standin.go", "rootfs.go", "zookeeper.sh"} {
		data, err := recipe.ReadFile(file)
		if err != nil {
			return "", err
		}
		hash.Write(data)
	}
	tag := fmt.Sprintf("mrpd-stand-in-%s:%.8x", name, hash.Sum(nil))
	if id, err := docker(ctx, "images", "--quiet", tag); err != nil || id != "" {
		return tag, err
	}

	archive, err := os.CreateTemp("", "mrpd-stand-in-*.tar")
	if err != nil {
		return "", err
	}
	defer os.Remove(archive.Name())
	defer archive.Close()
	r := newRootFS(ctx, archive)
	fill(r)
	if err := r.close(); err != nil {
		return "", err
	}
	args := []string{"import", "--change", "LABEL " + label + "=true"}
	for _, setting := range settings {
		args = append(args, "--change", setting)
	}
	_, err = docker(ctx, append(args, archive.Name(), tag)...)
	return tag, err
}

// goStandIn holds the local toolchain, the modules of go.mod, and a build cache
// of every package that mrpd imports from outside, so that only mrpd is compiled.
func goStandIn(ctx context.Context, root string) (string, error) {
	var err error
	goLines := func(args ...string) []string {
		if err != nil {
			return nil
		}
		cmd := harness.Command(ctx, "go", args...)
		cmd.Dir, cmd.Env = root, append(cmd.Env, "CGO_ENABLED=0")
		var out string
		out, err = harness.Output(cmd)
		return strings.FieldsFunc(out, func(r rune) bool { return r == '\n' })
	}
	env := goLines("env", "GOVERSION", "GOROOT", "GOMODCACHE", "GOCACHE")
	imports := goLines("list", "-tags", "chaos", "-deps", "-f", "{{if not (and .Module .Module.Main)}}{{.ImportPath}}{{end}}", "./cmd/mrpd")
	required := regexp.MustCompile(`"Path": "(.*)",\s*"Version": "(.*)"`).
		FindAllStringSubmatch(strings.Join(goLines("mod", "edit", "-json"), "\n"), -1)
	if err != nil {
		return "", err
	}
	var modules []string
	for _, m := range required {
		modules = append(modules, m[1]+"@"+m[2])
	}
	version, goRoot, modCache, cache := env[0], env[1], env[2], env[3]

	settings := []string{"ENV PATH=/usr/local/go/bin:/bin GOPATH=/go GOCACHE=/go/cache GOPROXY=off GOTOOLCHAIN=local"}
	return image(ctx, "go", append(append(modules, imports...), version), settings, func(r *rootFS) {
		goLines("mod", "download")
		dirs := goLines(append([]string{"list", "-m", "-f", "{{.Dir}}"}, modules...)...)
		// With -trimpath, as in the Dockerfile, the cache is valid wherever the source is.
		compiled := goLines(append([]string{"list", "-trimpath", "-export", "-f", "{{.Export}}"}, imports...)...)
		sources := goLines(append([]string{"list", "-f", `{{.Dir}}{{range .EmbedFiles}}{{printf "\n%s/%s" $.Dir .}}{{end}}`}, imports...)...)
		if r.fail(err) {
			return
		}

		r.shell("mkdir")
		// Docker may walk every file after each step of a build, so there are few.
		// Assembly elsewhere includes the headers in runtime/cgo.
		unused := sourcesExcept(slices.Concat(sources, dirs, []string{filepath.Join(goRoot, "src/runtime/cgo")}))
		r.copy(filepath.Join(goRoot, "src"), "/usr/local/go/src", unused)
		for _, part := range []string{"VERSION", "go.env", "bin/go", "lib", "pkg"} {
			r.copy(filepath.Join(goRoot, part), "/usr/local/go/"+part, nil)
		}
		r.copy(cache, "/go/cache", cachedExcept(compiled))
		zips := map[string]bool{}
		for _, dir := range dirs {
			name := strings.TrimPrefix(dir, modCache)
			r.copy(dir, "/go/pkg/mod"+name, unused)
			zips[filepath.Join(modCache, "cache/download", strings.Replace(name, "@", "/@v/", 1))+".zip"] = true
		}
		// Loading the module graph reads the go.mod of versions that are not built.
		r.copy(filepath.Join(modCache, "cache/download"), "/go/pkg/mod/cache/download", func(path string) bool {
			return filepath.Ext(path) == ".zip" && !zips[path] || filepath.Base(path) == "sumdb"
		})
	})
}

// sourcesExcept accepts tests, and each folder that neither is nor holds one of paths.
func sourcesExcept(paths []string) func(path string) bool {
	wanted := map[string]bool{}
	for _, path := range paths {
		for ; !wanted[path]; path = filepath.Dir(path) {
			wanted[path] = true
		}
	}
	return func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && info.IsDir() && !wanted[path] || strings.HasSuffix(path, "_test.go")
	}
}

// cachedExcept accepts each file of Go's build cache but some outputs, named HASH-d, and
// the actions that lead to them, which are named *-a and have HASH as their third word.
func cachedExcept(outputs []string) func(path string) bool {
	wanted := map[string]bool{}
	for _, path := range outputs {
		wanted[filepath.Base(path)] = true
	}
	return func(path string) bool {
		if strings.HasSuffix(path, "-a") {
			entry, _ := os.ReadFile(path) // without it, the package is only compiled again
			words := strings.Fields(string(entry))
			return len(words) < 3 || !wanted[words[2]+"-d"]
		}
		return strings.HasSuffix(path, "-d") && !wanted[filepath.Base(path)] || filepath.Base(path) == "fuzz"
	}
}

const (
	zooKeeperJar = "/usr/share/java/zookeeper.jar"
	loggerJar    = "/usr/share/java/slf4j-simple.jar"
)

// zooKeeperStandIn holds Debian's ZooKeeper and the local Java.
func zooKeeperStandIn(ctx context.Context) (string, error) {
	java, err := exec.LookPath("java")
	if err == nil {
		java, err = filepath.EvalSymlinks(java)
	}
	if err != nil {
		return "", err
	}
	home := filepath.Dir(filepath.Dir(java))
	release, err := os.ReadFile(filepath.Join(home, "release"))
	if err != nil {
		return "", err
	}
	jar, err := os.ReadFile(zooKeeperJar)
	if err != nil {
		return "", err
	}
	settings := []string{"ENV PATH=/opt/java/bin:/bin", `ENTRYPOINT ["/bin/sh", "/zookeeper.sh"]`}
	return image(ctx, "zookeeper", []string{string(release), string(jar)}, settings, func(r *rootFS) {
		r.shell()
		for _, part := range []string{"bin/java", "conf", "lib"} {
			r.copy(filepath.Join(home, part), "/opt/java/"+part, nil)
		}
		for _, native := range []string{"bin/java", "lib/server/libjvm.so", "lib/libnio.so", "lib/libzip.so"} {
			r.libraries(filepath.Join(home, native))
		}
		jars, err := classPath(zooKeeperJar)
		r.fail(err)
		for _, jar := range append(jars, zooKeeperJar, loggerJar) {
			r.copy(jar, jar, nil)
		}
		script, err := recipe.ReadFile("zookeeper.sh")
		r.fail(err)
		r.write("/zookeeper.sh", 0o644, script)
	})
}

// classPath returns the jars that a jar's manifest names.
func classPath(jar string) ([]string, error) {
	archive, err := zip.OpenReader(jar)
	if err != nil {
		return nil, err
	}
	defer archive.Close()
	manifest, err := fs.ReadFile(archive, "META-INF/MANIFEST.MF")
	unfolded := strings.NewReplacer("\r\n ", "", "\n ", "").Replace(string(manifest))
	return regexp.MustCompile(`/\S+\.jar`).FindAllString(unfolded, -1), err
}
