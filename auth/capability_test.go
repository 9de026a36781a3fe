package auth

import "testing"

func TestCapabilitiesThatGiveNothingAreExplained(t *testing.T) {
	for capability, want := range map[string]string{
		"send":                     "",
		"subscribe:orders/{sub}/*": "",
		"register:{actor}/*":       "",
		"publish:a, b and sender":  "",
		"subscribe,publish":        "several in one",
		"subscribe:a publish:b":    "several in one",
		"subscibe:news":            `the nearest is "subscribe"`,
		"PUBLISH":                  `the nearest is "publish"`,
		"":                         "unknown",
		"register":                 "needs a pattern",
		"broadcast:room":           "cannot be narrowed",
		"publish:":                 "empty pattern",
		"send:@(bob)":              "must name a path",
		"subscribe:{user}/*":       "placeholder",
	} {
		checkOutcome(t, capability, CheckCapability(capability), want)
	}
}
