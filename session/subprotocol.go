package session

import (
	"net/http"
	"regexp"
	"strings"
)

// spoken matches the subprotocols that promise no more than JSON text, or this
// hub: json, v1.json, application/json, signal-hub.v1. It is a closed vocabulary,
// so a token never matches, nor does another protocol such as wamp.2.json.
var spoken = regexp.MustCompile(`(?i)^(v\d{1,2}[-._])?(application[-./])?(json|text|signal[-_]?hub)([-._+/](json|plain|v?\d{1,2})){0,4}$`)

// chooseSubprotocol returns the first of the client's offers that the hub
// speaks, in a list that is empty if there is none.
func chooseSubprotocol(r *http.Request) []string {
	for _, header := range r.Header.Values("Sec-WebSocket-Protocol") {
		for offer := range strings.SplitSeq(header, ",") {
			offer = strings.TrimSpace(offer)
			if spoken.MatchString(offer) {
				return []string{offer}
			}
		}
	}
	return nil
}
