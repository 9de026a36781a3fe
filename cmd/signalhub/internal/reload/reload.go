// Package reload keeps what was loaded from files equal to those files.
//
// It compares contents and not dates, so it sees through a swapped symlink, and
// it waits for files to stay the same for one interval, so it does not load a
// pair of which one half is still being written.
package reload

import (
	"context"
	"crypto/sha256"
	"errors"
	"os"
	"time"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
)

const interval = 2 * time.Second

// Files is a set of things that are loaded from files. The zero value is empty.
type Files struct{ parts []*part }

type part struct {
	paths        []string
	load         func() error
	loaded, seen digest
}

type digest [sha256.Size]byte

// Add calls load, and has it called again when the files at paths change. Load
// must keep what it had if it fails. Add may not be called once Follow runs.
func (f *Files) Add(load func() error, paths ...string) error {
	p := &part{paths: paths, load: load}
	f.parts = append(f.parts, p)
	p.seen = p.look()
	return p.reload()
}

// Follow loads what changes, and everything on a signal, until ctx ends. It
// reports how each round ended in which it loaded something.
func (f *Files) Follow(ctx context.Context, signals <-chan os.Signal, report func(error)) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			f.round(false, report)
		case <-signals:
			f.round(true, report)
		case <-ctx.Done():
			return
		}
	}
}

func (f *Files) round(everything bool, report func(error)) {
	var outcomes []error
	for _, p := range f.parts {
		before := p.seen
		p.seen = p.look()
		if everything || p.seen != p.loaded && p.seen == before {
			outcomes = append(outcomes, p.reload())
		}
	}
	if everything || len(outcomes) > 0 {
		report(errors.Join(outcomes...))
	}
}

func (p *part) reload() error {
	p.loaded = p.seen // even if it fails: the same files would fail again
	return p.load()
}

func (p *part) look() digest {
	all := sha256.New()
	for _, path := range p.paths {
		var content []byte
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() { // a pipe can be read only once
			content, _ = secrets.ReadFile(path) // load reports the error
		}
		one := sha256.Sum256(content)
		all.Write(one[:])
	}
	return digest(all.Sum(nil))
}
