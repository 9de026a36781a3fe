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

func (q ConnectionQuery) pageSize() int {
	if q.Limit <= 0 {
		return usualConnectionsPage
	}
	return min(q.Limit, maxConnectionsPage)
}

// Connections lists the sessions on this node.
func (h *Hub) Connections(q ConnectionQuery) ConnectionPage {
	peers, total, next := h.findPeers(q)
	page := ConnectionPage{Total: total, Next: next, Scope: "node"}
	for _, p := range peers {
		page.Connections = append(page.Connections, p.describe(maxListedNames))
	}
	return page
}

func (h *Hub) findPeers(q ConnectionQuery) (page []*peer, total int, next string) {
	limit, search := q.pageSize(), strings.ToLower(q.Search)
	// Only a search has to look at every session, to count its matches.
	from := ""
	if search == "" {
		from = q.After
	}
	for p := range h.peers.From(from) {
		if p.Lease() == nil || p.Closing() || !p.mentions(search) {
			continue
		}
		switch total++; {
		case p.id <= q.After:
		case len(page) < limit:
			page = append(page, p)
		default:
			next = page[limit-1].id
		}
		if search == "" && next != "" {
			break
		}
	}
	if search == "" && q.After+next != "" {
		total = h.peers.Connected()
	}
	return page, total, next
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

func (p *peer) describe(names int) Connection {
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
	for _, s := range firstOf(p.subscriptions, names) {
		c.Topics = append(c.Topics, s.topic)
	}
	for address := range p.registrations {
		c.Addresses = append(c.Addresses, address)
	}
	slices.Sort(c.Addresses)
	c.Addresses = firstOf(c.Addresses, names)
	return c
}

func firstOf[T any](list []T, count int) []T { return list[:min(len(list), count)] }
