package protocol

import "strings"

// Glob is a pattern in which * matches any run of characters and nothing else
// is special. It holds the literal text before, between and after the stars.
type Glob []string

// ParseGlob returns the Glob that pattern spells.
func ParseGlob(pattern string) Glob { return strings.Split(pattern, "*") }

// Match reports whether all of name fits g. It never backtracks: the leftmost
// place for each literal leaves the most room for the rest.
func (g Glob) Match(name string) bool {
	if len(g) < 2 {
		return len(g) == 1 && name == g[0]
	}
	rest, ok := strings.CutPrefix(name, g[0])
	if !ok {
		return false
	}
	for _, literal := range g[1 : len(g)-1] {
		if _, rest, ok = strings.Cut(rest, literal); !ok {
			return false
		}
	}
	return strings.HasSuffix(rest, g[len(g)-1])
}
