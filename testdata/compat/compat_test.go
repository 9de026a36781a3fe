// Package compat holds this version to what the last release did. It needs the
// builds that "make compat" makes, and touches only what users can.
package compat

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

// version is a source tree with its binary and its npm package built.
type version struct{ name, dir string }

var (
	released = version{"released", os.Getenv("COMPAT_RELEASE")}
	current  = version{"current", rig.Path(".")}
)

func TestMain(m *testing.M) {
	if released.dir == "" {
		fmt.Fprintln(os.Stderr, "Run these tests with: make compat")
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func (v version) binary() string { return filepath.Join(v.dir, "bin/signalhub") }

// choosingBinary guards rig.Binary, which rig.NewHub reads.
var choosingBinary sync.Mutex

func (v version) newHub(t *testing.T, flags ...string) *rig.Hub {
	choosingBinary.Lock()
	defer choosingBinary.Unlock()
	rig.Binary = v.binary
	return rig.NewHub(t, append(flags, "--drain=0")...)
}

func start(t *testing.T, hub *rig.Hub) *rig.Hub {
	t.Helper()
	hub.Start()
	if t.Failed() {
		t.FailNow()
	}
	rig.Eventually(t, "the hub is ready", hub.Ready)
	return hub
}

func clusterFlags(server *rig.Redis) []string {
	return []string{"--redis-url", server.URL(), "--store-secret", rig.StoreSecret}
}

// command runs in the version's tree, and ends with ctx.
func (v version) command(ctx context.Context, words ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, words[0], words[1:]...)
	command.Dir = v.dir
	command.Env = append(rig.Environment(), "PWD="+v.dir)
	return command
}

// run returns the standard output of a command that must succeed.
func (v version) run(t *testing.T, words ...string) string {
	t.Helper()
	var complaints strings.Builder
	command := v.command(t.Context(), words...)
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s, in the %s version: %v\n%s%s", filepath.Base(words[0]), v.name, err, output, &complaints)
	}
	return string(output)
}

// facts are what a version offers, each as a line that a failure can print.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

func (f facts) missingFrom(other facts) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f)), func(fact string) bool { return other[fact] })
}

// expectKept reports what the release had and this version lacks. The samples
// are facts of the release, without which its output was misread.
func expectKept(t *testing.T, before, after facts, samples ...string) {
	t.Helper()
	for _, sample := range samples {
		if !before[sample] {
			t.Errorf("not found in the release, so the comparison is faulty: %s", sample)
		}
	}
	for _, fact := range before.missingFrom(after) {
		t.Errorf("gone since the release: %s", fact)
	}
	t.Logf("compared %d facts", len(before))
}
