package hubtest

import (
	"fmt"
	"strconv"
	"strings"
)

// matches reports whether got has all that want asks for; see testdata/README.md.
func matches(want, got any) bool {
	switch want := want.(type) {
	case Object:
		object, ok := got.(Object)
		for name, member := range want {
			value, present := object[name]
			if present == (member == "<absent>") || present && !matches(member, value) {
				return false
			}
		}
		return ok
	case []any:
		list, ok := got.([]any)
		if !ok || len(list) != len(want) {
			return false
		}
		for i := range want {
			if !matches(want[i], list[i]) {
				return false
			}
		}
		return true
	case string:
		return matchesText(want, got)
	case int:
		return matches(float64(want), got)
	}
	if whole, ok := got.(int64); ok {
		got = float64(whole)
	}
	return want == got
}

func matchesText(want string, got any) bool {
	if part, ok := strings.CutPrefix(want, "~"); ok {
		return strings.Contains(fmt.Sprint(got), part)
	}
	if number, ok := got.(float64); ok {
		from, to, _ := strings.Cut(want, "..")
		low, lowErr := strconv.ParseFloat(from, 64)
		high, highErr := strconv.ParseFloat(to, 64)
		return lowErr == nil && highErr == nil && low <= number && number <= high
	}
	return want == got
}
