// Package auth turns a JWT into a Grant: who the bearer is, what it may do and
// until when. It also holds the sources of keys and the list of revocations.
package auth

import (
	"strings"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// Grant is what a verified token says. It must not be changed once shared.
type Grant struct {
	Issuer  string
	Subject string
	Actor   string // the path of the bearer's own address
	Family  string // sid: the login that the token belongs to, if any
	TokenID string // jti, if any

	IssuedAt time.Time // zero without iat
	Expiry   time.Time

	// earliestIssue (epoch ms) is what a revocation by subject or actor is
	// compared with: iat, but never later than the token was seen, and without
	// iat the first moment at which the token would have been accepted.
	earliestIssue  int64
	revokedByLogin bool
	unrestricted   uint8  // a bit for each Action that holds for every target
	fingerprint    uint32 // 0 unless it is from a token
	narrowed       []narrowedAction
	provider       *Provider // if there are prefixes that keep issuers apart
}

// Action is something that a capability allows.
type Action uint8

// The actions, named as in a token's capabilities.
const (
	Send Action = iota
	Subscribe
	Publish
	Register
	Broadcast
	Discover
	History
	Presence
)

var actionWords = [...]string{"send", "subscribe", "publish", "register", "broadcast", "discover", "history", "presence"}

func (a Action) String() string { return actionWords[a] }

type narrowedAction struct {
	action  Action
	targets protocol.Glob
}

// Permit adds capabilities such as "send" or "subscribe:orders/{sub}/*" to g,
// whose Subject and Actor must be set. It ignores words that it does not know.
func (g *Grant) Permit(capabilities ...string) { g.permit(g.Subject, capabilities) }

func (g *Grant) permit(subject string, capabilities []string) {
	for _, capability := range capabilities {
		word, pattern, isNarrowed := strings.Cut(capability, ":")
		for action, known := range actionWords {
			switch action := Action(action); {
			case word != known:
			case !isNarrowed && action != Register:
				g.unrestricted |= 1 << action
			case isNarrowed && action != Broadcast && action != Discover:
				g.narrowed = append(g.narrowed, narrowedAction{action, g.glob(pattern, subject)})
			}
		}
	}
}

// glob fills in the placeholders after parsing, so that a * in a name is text.
func (g *Grant) glob(pattern, subject string) protocol.Glob {
	glob := protocol.ParseGlob(strings.Clone(pattern))
	if strings.Contains(pattern, "{") {
		placeholders := strings.NewReplacer("{sub}", subject, "{actor}", g.Actor)
		for i, literal := range glob {
			glob[i] = placeholders.Replace(literal)
		}
	}
	return glob
}

// Allows reports whether the capabilities cover action on target, which is an
// address path or a topic. It does not look at the expiry.
func (g *Grant) Allows(action Action, target string) bool {
	if g.unrestricted&(1<<action) != 0 || action == Register && target == g.Actor {
		return true
	}
	if action == Register && g.provider != nil && g.provider.othersPrefix(target) != "" {
		return false
	}
	for _, n := range g.narrowed {
		if n.action == action && n.targets.Match(target) {
			return true
		}
	}
	return false
}

// Capabilities lists what g allows, with the placeholders filled in.
func (g *Grant) Capabilities() (capabilities []string) {
	for action, word := range actionWords {
		if g.unrestricted&(1<<action) != 0 {
			capabilities = append(capabilities, word)
		}
	}
	for _, n := range g.narrowed {
		capabilities = append(capabilities, n.action.String()+":"+strings.Join(n.targets, "*"))
	}
	return capabilities
}
