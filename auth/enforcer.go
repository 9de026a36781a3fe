package auth

import "context"

// Enforcer holds sockets, and closes those that are revoked. Each hub attaches
// one to its Revocations, and through that the token service learns what a
// revocation did. In a cluster, Closed and FindSocket answer for all nodes.
type Enforcer interface {
	// Enforce closes the sockets that these revocations, which are in force, cover.
	Enforce(revocations []Revocation)
	// Closed returns how many sockets the given revocations, which are in force,
	// have closed or, if they are renewals, asked. Each socket is reported once. Unless exact, there may be more.
	Closed(ctx context.Context, revocations []Revocation) (sockets int, exact bool)
	// FindSocket reports whether id is that of an open socket. The grant is nil if
	// the socket is on another node, or has shown no token.
	FindSocket(ctx context.Context, id string) (grant *Grant, found bool)
	// Hear passes an incident on to the hub's backend. It does not block.
	Hear(incident Incident)
}

// Incident is what a token service tells its hubs of: a revocation, or a reused refresh token.
type Incident struct {
	IsReuse bool
	Reason  string // of a revocation
	// These are of the login.
	Family, Subject, Actor string
}

// Attach has e enforce each Add that brings something new, and lists it among
// the Enforcers, until detach is called.
func (r *Revocations) Attach(e Enforcer) (detach func()) {
	stopWatching := r.watch(e.Enforce)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.enforcers == nil {
		r.enforcers = map[*Enforcer]struct{}{}
	}
	r.enforcers[&e] = struct{}{}
	return func() {
		stopWatching()
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.enforcers, &e)
	}
}

// Enforcers returns those that are attached, in no order.
func (r *Revocations) Enforcers() (attached []Enforcer) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for e := range r.enforcers {
		attached = append(attached, *e)
	}
	return attached
}
