package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func saveScript(t *testing.T, lines ...string) string {
	path := filepath.Join(t.TempDir(), "a, b.txt")
	rig.Equal(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600), nil)
	return path
}

func TestPlayPassesAllOfTestdata(t *testing.T) {
	t.Parallel()
	files := rig.Must(filepath.Glob(rig.Path("testdata/*.txt")))
	rig.Equal(t, len(files) > 0, true)
	// One run of them all outlasts rig.Patience under the race detector on a busy machine.
	for _, file := range files {
		titles := strings.Count("\n"+string(rig.Must(os.ReadFile(file))), "\n== ")
		output := "\n" + succeed(t, "play", file)
		contains(t, output, fmt.Sprintf("\n%d passed, 0 failed", titles))
		rig.Equal(t, strings.Count(output, "\nok   "), titles)
	}
}

func TestPlayReportsFailures(t *testing.T) {
	t.Parallel()
	script, junit := saveScript(t, "== wrong", "ann connects", "ann gets note", "== right", "ann connects"), filepath.Join(t.TempDir(), "r.xml")
	output, code := run(t, "", "play", "--junit", junit, "missing.txt", script)
	rig.Equal(t, code, 1)
	contains(t, output, "missing.txt: cannot read the file", script+":3: ann gets note", "expected: note", "1 passed, 2 failed")
	contains(t, string(rig.Must(os.ReadFile(junit))), `<testsuites tests="3" failures="2">`, ":3: ann gets note")

	output, code = run(t, "", "play", "--junit", script, script)
	rig.Equal(t, code, 1)
	contains(t, output, "would overwrite a script")
}

func TestPlayTakesItsURLOnlyFromTheFlag(t *testing.T) {
	t.Parallel()
	script, nobody := saveScript(t, "== a", "ann connects"), "ws://"+rig.FreeAddress()+"/ws"
	succeed(t, "SIGNALHUB_URL="+nobody, "play", "--config", saveScript(t, "url: "+nobody), script)
	for url, want := range map[string]string{nobody: ":2: ann connects\n    cannot open a socket", "": "--url must be"} {
		output, code := run(t, "", "play", "--url="+url, "--jwt-secret", secret, script)
		rig.Equal(t, code, 1)
		contains(t, output, want)
	}
}

func TestPlayAgainstARunningHub(t *testing.T) {
	t.Parallel()
	h := rig.StartHub(t, "--jwt-secret", secret)
	play := func(script string, flags ...string) (string, int) {
		return run(t, "", append([]string{"play", "--url", h.SocketURL, script}, flags...)...)
	}
	for line, want := range map[string]string{
		"set {MaxDepth: 9}\nann opens": "set cannot work", "ann connects\nlog connect": "log cannot work",
		"ann connects\nshutdown now": "shutdown cannot work", "ann connects\nrevoke sub ann": "revoke cannot work",
		"ann connects\nmetric a 1": "metric cannot work", "ann connects\nadmin GET /a 200": "give --admin-url",
		"ann connects\nbob connects {jti: a}": "jti cannot work",
	} {
		output, code := play(saveScript(t, "== a", line), "--data-dir", h.DataDir)
		rig.Equal(t, code, 1)
		contains(t, output, want)
	}
	rig.Equal(t, strings.Contains(h.Output(), `"type":"connect"`), false)

	right := saveScript(t, rig.Example(t, "docs/testing.md", "Tokens", "text"),
		"== through the admin API", "bob connects {sub: user-1}", "bob gets nothing",
		"admin POST /api/v1/auth/revoke 200, null, {sub: user-1}", "bob is closed 4003 revoked")
	if output, code := play(right, "--data-dir", h.DataDir, "--admin-url", h.AdminURL, "--admin-key", rig.AdminKey); code != 0 {
		t.Error(output)
	}

	wrong := saveScript(t, "== a", "ann connects {jti: a}", "carol connects", `carol tells hub:send {to: "@(ann)", type: note}`, "ann gets nothing")
	output, code := play(wrong, "--jwt-secret", secret, "--compact")
	rig.Equal(t, code, 1)
	contains(t, output, ":5: ann gets nothing", `"type":"note"`)
}
