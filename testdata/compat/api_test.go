package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestGoAPI(t *testing.T) {
	t.Parallel()
	const module = "github.com/signalhub-go/signalhub"
	apidiff := os.Getenv("COMPAT_APIDIFF")
	exports := filepath.Join(t.TempDir(), "exports")
	released.run(t, apidiff, "-m", "-w", exports, module)
	// apidiff exits with 0 whatever it finds.
	for line := range strings.Lines(current.run(t, apidiff, "-m", "-incompatible", exports, module)) {
		if !strings.HasPrefix(line, "- ./hub.Version: value changed from ") {
			t.Errorf("incompatible with the release: %s", strings.Trim(line, "- \n"))
		}
	}
}
