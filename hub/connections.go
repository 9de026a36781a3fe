package hub

import (
	"slices"
	"strings"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	usualConnectionsPage = 100
	maxConnectionsPage   = 1000
	// maxListedNames keeps a session with a thousand topics from swamping a page.
	maxListedNames = 10
)

// Connection describes a connected session. Times are in epoch ms.
type Connection struct {
	SessionID string `json:"sessionId"`
	ActorID   string `json:"actorId"`
	Subject   string `json:"sub"`
	Login     string `json:"sid,omitempty"`
	Remote    string `json:"remote"`
	UserAgent string `json:"userAgent"`

	ConnectedAt    int64 `json:"connectedAt"`
	TokenExpiresAt int64 `json:"tokenExpiresAt"`
	GraceEndsAt    int64 `json:"graceEndsAt,omitzero"` // of the last refresh
	Deadline       int64 `json:"deadline"`

	QueuedBytes   int                `json:"queuedBytes"`
	Subscriptions int                `json:"subscriptions"`
	Registrations int                `json:"registrations"`
	Topics        []string           `json:"topics"`    // the first ten
	Addresses     []protocol.Address `json:"addresses"` // the first ten that are registered
}

// ConnectionQuery selects a page of connections.
type ConnectionQuery struct {
	// Search is part of the session id, actor, subject, remote address or user agent, or
	// an address such as @(bob) that the session holds, in any letter case.
	Search string
	After  string // Next of the page before
	Limit  int    // default 100, at most 1000
}

// ConnectionPage lists connections in the order of their arrival.
type ConnectionPage struct {
	Connections []Connection `json:"connections"`
	Total       int          `json:"total"`          // matches on all pages
	Next        string       `json:"next,omitempty"` // empty on the last page
	// Scope is always "node": in a cluster, each node lists its own sockets.
	Scope string `json:"scope"`
}

// Connections lists the sessions on this node.
func (h *Hub) Connections(q ConnectionQuery) ConnectionPage {
	if q.Limit <= 0 {
		q.Limit = usualConnectionsPage
	}
	limit, search := min(q.Limit, maxConnectionsPage), strings.ToLower(q.Search)
	page := ConnectionPage{Scope: "node"}
	// Only a search has to look at every session, to count its matches.
	from := ""
	if search == "" {
		from = q.After
	}
	for p := range h.peers.From(from) {
		if p.Lease() == nil || p.Closing() || !p.mentions(search) {
			continue
		}
		switch page.Total++; {
		case p.id <= q.After:
		case len(page.Connections) < limit:
			page.Connections = append(page.Connections, p.describe())
		default:
			page.Next = page.Connections[limit-1].SessionID
		}
		if search == "" && page.Next != "" {
			break
		}
	}
	if search == "" && q.After+page.Next != "" {
		page.Total = h.peers.Connected()
	}
	return page
}

func (p *peer) mentions(lowerCase string) bool {
	if strings.HasPrefix(lowerCase, "@(") && p.holdsAddress(lowerCase) {
		return true
	}
	grant := p.Lease().Current()
	return lowerCase == "" || slices.ContainsFunc([]string{p.id, grant.Actor, grant.Subject, p.remote, p.userAgent},
		func(field string) bool { return strings.Contains(strings.ToLower(field), lowerCase) })
}

// holdsAddress also takes the start of an address, as someone is typing it.
func (p *peer) holdsAddress(lowerCase string) bool {
	matches := func(address protocol.Address) bool {
		return strings.HasPrefix(strings.ToLower(string(address)), lowerCase)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for address := range p.registrations {
		if matches(address) {
			return true
		}
	}
	return matches(p.address)
}

func (p *peer) describe() Connection {
	lease := p.Lease()
	grant := lease.Current()
	c := Connection{
		SessionID: p.id, ActorID: grant.Actor, Subject: grant.Subject, Login: grant.Family,
		Remote: p.remote, UserAgent: p.userAgent,
		ConnectedAt: p.opened, TokenExpiresAt: grant.Expiry.UnixMilli(), Deadline: lease.Deadline().UnixMilli(),
	}
	if end := lease.GraceEnd(); !end.IsZero() {
		c.GraceEndsAt = end.UnixMilli()
	}
	_, c.QueuedBytes = p.Backlog()

	p.mu.Lock()
	defer p.mu.Unlock()
	c.Subscriptions, c.Registrations = len(p.subscriptions), len(p.registrations)
	for _, s := range p.subscriptions[:min(c.Subscriptions, maxListedNames)] {
		c.Topics = append(c.Topics, s.topic)
	}
	for address := range p.registrations {
		c.Addresses = append(c.Addresses, address)
	}
	slices.Sort(c.Addresses)
	c.Addresses = c.Addresses[:min(c.Registrations, maxListedNames)]
	return c
}
