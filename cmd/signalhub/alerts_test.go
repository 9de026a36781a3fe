package main

import (
	"os"
	"os/exec"
	"regexp"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestAlertRules(t *testing.T) {
	t.Parallel()
	rig.Need(t, "promtool")
	if output, err := exec.CommandContext(t.Context(), "promtool", "test", "rules", rig.Path("docs/deploy/alerts_test.yml")).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
	served := rig.Call("GET", rig.StartHub(t).AdminURL+"/metrics", "").Text("text")
	rules := string(rig.Must(os.ReadFile(rig.Path("docs/deploy/alerts.yml"))))
	for _, name := range regexp.MustCompile(`[ (]((token_refresh|signalhub)_\w+)`).FindAllStringSubmatch(rules, -1) {
		contains(t, served, "\n"+name[1])
	}
}
