package stored

import (
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// idsShare is the part of the budget for ids, and minIDsRoom the least that they get.
	idsShare   = 8
	minIDsRoom = 1 << 20
)

// Rule says how long and how much the streams keep whose names match it.
type Rule struct {
	Names protocol.Glob
	Age   time.Duration
	Count int
	// IsPosted has the sends wait in Webhooks, and not at their address.
	IsPosted bool
}

// Rules are tried in order.
type Rules []Rule

// Find returns the first rule that matches an address's path or a topic, or nil.
func (rules Rules) Find(name string) *Rule {
	for i := range rules {
		if rules[i].Names.Match(name) {
			return &rules[i]
		}
	}
	return nil
}

// Terms are what a hub stores.
type Terms struct {
	Mailboxes, History Rules
	HasWebhook         bool
	Budget             int
}

// HasRules reports whether anything new is stored.
func (t Terms) HasRules() bool { return len(t.Mailboxes)+len(t.History) > 0 || t.HasWebhook }

// Room gives mail and history half each if both have rules, so that neither can crowd the other out.
func (t Terms) Room() Room {
	entries := t.Budget - t.Budget/idsShare
	if (len(t.Mailboxes) > 0 || t.HasWebhook) && len(t.History) > 0 {
		entries /= 2
	}
	return Room{Mail: entries, History: entries, IDs: max(t.Budget/idsShare, minIDsRoom)}
}
