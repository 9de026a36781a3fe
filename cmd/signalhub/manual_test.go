package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

var (
	fencedCode = regexp.MustCompile("(?ms)^```.*?^```")
	localLink  = regexp.MustCompile(`\]\(([^):#\s]*)#?([^):\s]*)\)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug  = regexp.MustCompile(`[^\w -]`)
)

func prose(page string) string {
	return fencedCode.ReplaceAllString(string(rig.Must(os.ReadFile(page))), "")
}

func anchorsOf(page string) (anchors []string) {
	for _, match := range heading.FindAllStringSubmatch(prose(page), -1) {
		anchors = append(anchors, strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return anchors
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages := rig.Must(filepath.Glob(rig.Path("docs/*.md")))
	for _, page := range pages {
		contains(t, prose(rig.Path("README.md")), "(docs/"+filepath.Base(page)+")")
	}
	for _, page := range append(pages, rig.Path("README.md"), rig.Path("testdata/README.md")) {
		for _, link := range localLink.FindAllStringSubmatch(prose(page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if !exists(target) || link[2] != "" && !slices.Contains(anchorsOf(target), link[2]) {
				t.Errorf("%s: %s leads nowhere", filepath.Base(page), link[0])
			}
		}
	}
}
