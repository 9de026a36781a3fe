package hubtest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

// Conversation is one case from a file in testdata, whose README has the grammar.
type Conversation struct {
	Name  string
	file  string
	lines []line
}

type line struct {
	number int
	text   string
}

// Conversations reads them all.
func Conversations(t *testing.T) []Conversation {
	t.Helper()
	files, _ := filepath.Glob(rig.Path("testdata/*.txt"))
	var all []Conversation
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		file = filepath.Base(file)
		for i, text := range strings.Split(string(text), "\n") {
			if title, ok := strings.CutPrefix(text, "== "); ok {
				all = append(all, Conversation{Name: strings.TrimSuffix(file, ".txt") + "/" + title, file: file})
			} else if text = strings.TrimSpace(text); text != "" && text[0] != '#' {
				last := &all[len(all)-1]
				last.lines = append(last.lines, line{i + 1, text})
			}
		}
	}
	if len(all) == 0 {
		t.Fatal("found no conversation")
	}
	return all
}

var readsHubClock = regexp.MustCompile(`^wait |\$\((hub|sec)|retryAfter|expiresIn|refreshIn`)

// NeedsFakeTime reports whether c moves the clock or depends on its standing still.
func (c Conversation) NeedsFakeTime() bool {
	for _, l := range c.lines {
		if readsHubClock.MatchString(l.text) {
			return true
		}
	}
	return false
}
