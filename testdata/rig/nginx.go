package rig

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

// StartNginx serves the given directives at address, in one process.
func StartNginx(t testing.TB, address, directives string) {
	t.Helper()
	program, _ := exec.LookPath("nginx")
	program = cmp.Or(program, "/usr/sbin/nginx") // which is not on every user's PATH
	Need(t, program)
	dir := t.TempDir()
	file := filepath.Join(dir, "nginx.conf")
	Equal(t, os.WriteFile(file, fmt.Appendf(nil, `daemon off; master_process off; pid nginx.pid; events {}
		http {
			access_log off; client_body_temp_path a; proxy_temp_path b; fastcgi_temp_path c; uwsgi_temp_path d; scgi_temp_path e;
			server { listen %s; %s }
		}`, address, directives), 0o600), nil)
	newProcess(t, program, "-p", dir, "-c", file, "-e", "stderr").start()
	Eventually(t, "nginx answers", func() bool { return Call("GET", "http://"+address+"/nothing", "").Status != 0 })
}

// Example returns the first block of code in a language that follows a heading in a page of the manual.
func Example(t testing.TB, page, heading, language string) string {
	t.Helper()
	block := regexp.MustCompile("(?s)\n#+ " + regexp.QuoteMeta(heading) + "\n.*?```" + language + "\n(.*?)```")
	found := block.FindSubmatch(Must(os.ReadFile(Path(page))))
	if found == nil {
		t.Fatalf("%s has no %s under %q", page, language, heading)
	}
	return string(found[1])
}
