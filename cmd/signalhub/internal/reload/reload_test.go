package reload

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestFileIsLoadedOnceItHasSettled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "key")
		write := func(content string) { rig.Equal(t, os.WriteFile(path, []byte(content), 0o600), nil) }
		loads := make(chan string, 10)
		var files Files
		write("first")
		rig.Equal(t, files.Add(func() error {
			loads <- string(rig.Must(os.ReadFile(path)))
			return nil
		}, path, ""), nil)
		go files.Follow(t.Context(), nil, func(error) {})

		time.Sleep(time.Minute + time.Second)
		write("sec")
		time.Sleep(interval)
		write("second")
		time.Sleep(2 * interval)
		rig.Equal(t, len(loads), 2)
		time.Sleep(time.Minute)
		rig.Equal(t, slices.Equal([]string{<-loads, <-loads}, []string{"first", "second"}) && len(loads) == 0, true)
	})
}
