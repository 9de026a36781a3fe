package settings

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/text"
)

const prefix = "SIGNALHUB_"

// platformVariable matches the NAME=value that Kubernetes sets for a Service, and
// Docker for a link, whose name starts with signalhub.
var platformVariable = regexp.MustCompile(`^SIGNALHUB_(\w+_)?(` +
	`PORT=(tcp|udp|sctp)://|PORT_\d+_(TCP|UDP|SCTP)(_\w+)?=|SERVICE_(HOST|PORT(_\w+)?)=|NAME=/|ENV_\w+=)`)

var variableName = regexp.MustCompile(`(?i)^.*?SIGNAL_?HUB_[\w-]*[^\w]?`)

type variables struct {
	values   map[string]string
	misspelt []string // warnings
}

// takeVariables empties the environment of the flags' variables, so that kong,
// which names them in its help, does not read them too.
func takeVariables(model *kong.Application) variables {
	known := map[string]bool{}
	for _, flag := range flagsOf(model, func(*kong.Node, *kong.Flag) bool { return true }) {
		for _, name := range flag.Envs {
			known[name] = true
		}
	}
	v := variables{values: map[string]string{}}
	for _, variable := range os.Environ() {
		name, value, _ := strings.Cut(variable, "=")
		switch {
		case known[name]:
			v.values[name] = value
			_ = os.Unsetenv(name) // fails only for a name that cannot have been set
		case looksOurs(name) && !platformVariable.MatchString(variable):
			name = variableName.FindString(name) // after a line such as NAME: value, the rest may be a secret
			v.misspelt = append(v.misspelt, fmt.Sprintf("the variable %.80q is not known, and has no effect; the nearest is %s",
				name, nearest(name, slices.Sorted(maps.Keys(known)))))
		}
	}
	return v
}

// looksOurs also notices a name in small letters, or after a byte-order mark or "export ".
func looksOurs(name string) bool {
	name = strings.TrimPrefix(strings.TrimLeft(strings.ToUpper(name), "\uFEFF \t"), "EXPORT ")
	return strings.HasPrefix(name, prefix) || strings.HasPrefix(name, "SIGNAL_HUB_")
}

func (v variables) lookUp(flag *kong.Flag) (Setting, error) {
	for _, name := range flag.Envs {
		written, isSet := v.values[name]
		setting := Setting{flag, []string{text.Unquote(written)}, name, fromVariable}
		switch isEmpty, rule := setting.last() == "", flag.Tag.Get("empty"); {
		case !isSet || isEmpty && rule == "":
			continue // passed on, but not set
		case isEmpty && rule == "refused":
			return setting, fmt.Errorf("%s is empty: unset it, or say that you mean nothing with --%s=", name, flag.Name)
		case setting.IsSecret():
			setting.Values[0] = written
		}
		return setting, nil
	}
	return unset(flag), nil
}
