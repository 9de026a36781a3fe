package compat

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// In --help, an entry starts at the left, and its explanation is indented further.
var (
	commandEntry  = regexp.MustCompile(`(?m)^  ([a-z][\w-]*(?: [a-z][\w-]*)*)`)
	argumentEntry = regexp.MustCompile(`^  (\[?)<`)
	flagEntry     = regexp.MustCompile(`^ {2,6}(?:(-\w), )?(--[\w-]+)(=?)`)
	variable      = regexp.MustCompile(`\$([A-Z][A-Z0-9_]*)[,)]`)
)

func TestCommandsFlagsAndVariables(t *testing.T) {
	t.Parallel()
	expectKept(t, commandLine(t, released), commandLine(t, current),
		"signalhub version",
		"signalhub publish with 2 arguments",
		"signalhub publish with 3 arguments",
		"signalhub serve -h",
		"signalhub serve --no-auth",
		"signalhub serve --listen=VALUE",
		"signalhub serve --jwt-secret from $JWT_SECRET",
	)
}

func commandLine(t *testing.T, v version) facts {
	found := facts{}
	_, commands, _ := strings.Cut(v.run(t, v.binary(), "--help"), "\nCommands:\n")
	for _, entry := range commandEntry.FindAllStringSubmatch(commands, -1) {
		help := v.run(t, slices.Concat([]string{v.binary()}, strings.Fields(entry[1]), []string{"--help"})...)
		found.addCommand("signalhub "+entry[1], help)
	}
	return found
}

func (f facts) addCommand(command, help string) {
	f.add("%s", command)
	var flag string
	var required, arguments int
	for line := range strings.Lines(help) {
		if entry := argumentEntry.FindStringSubmatch(line); entry != nil {
			arguments++
			if entry[1] == "" {
				required++
			}
		}
		if entry := flagEntry.FindStringSubmatch(line); entry != nil {
			flag = entry[2]
			f.add("%s %s%s", command, flag, strings.ReplaceAll(entry[3], "=", "=VALUE"))
			if entry[1] != "" {
				f.add("%s %s", command, entry[1])
			}
		}
		for _, name := range variable.FindAllStringSubmatch(line, -1) {
			f.add("%s %s from $%s", command, flag, name[1])
		}
	}
	for count := required; count <= arguments; count++ {
		f.add("%s with %d arguments", command, count)
	}
}
