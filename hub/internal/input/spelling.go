package input

import (
	"slices"
	"strings"
)

// maxSlipSize is more than any misspelling of a field's name needs.
const maxSlipSize = 32

// otherWords holds, folded, what people write when they mean a field.
var otherWords = map[string][]string{
	"targetCapability": {"target", "capability", "label", "targetlabel", "to", "topic"},
	"actorAddress":     {"address", "actor", "actorid"},
	"capabilities":     {"label"},
	"capability":       {"targetcapability", "label"},
	"pattern":          {"q", "query", "search", "filter", "address", "actoraddress", "actorid"},
	"authToken":        {"token", "accesstoken", "authorization", "jwt"},
	"limit":            {"last", "count", "size", "max"},
	"before":           {"cursor", "position", "until", "after", "since", "offset"},
	"payload":          {"data", "body", "param"},
}

// standsFor reports whether written is a misspelling of field, or another word for it.
func standsFor(written, field string) bool {
	return isMisspelling(written, field) || len(written) <= maxSlipSize && slices.Contains(otherWords[field], fold(written))
}

// isMisspelling reports whether written is field but for letter case,
// separators, a plural, and a typing slip for every six letters.
func isMisspelling(written, field string) bool {
	return len(written) <= maxSlipSize && withinEdits(fold(written), fold(field), (len(field)+1)/6)
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

func fold(name string) string {
	name = strings.ToLower(separators.Replace(name))
	if stem, isPlural := strings.CutSuffix(name, "ies"); isPlural {
		return stem + "y"
	}
	if strings.HasSuffix(name, "ss") {
		return name
	}
	return strings.TrimSuffix(name, "s")
}

// withinEdits reports whether so many added, dropped, changed or swapped letters turn a into b.
func withinEdits(a, b string, edits int) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	if a == "" || b == "" || edits == 0 {
		return len(a)+len(b) <= edits
	}
	edits--
	swapped := len(a) > 1 && len(b) > 1 && a[0] == b[1] && a[1] == b[0]
	return swapped && withinEdits(a[2:], b[2:], edits) ||
		withinEdits(a[1:], b[1:], edits) || withinEdits(a[1:], b, edits) || withinEdits(a, b[1:], edits)
}
