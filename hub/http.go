package hub

import (
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// ServeHTTP serves the socket at /ws and /, and the probes /health and /ready.
func (h *Hub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/ws", "/", "":
		h.serveSocket(w, r)
	case "/health":
		writeJSON(w, http.StatusOK, map[string]any{
			"status": "ok", "service": "signal-hub", "version": Version, "timestamp": time.Now().UnixMilli(),
		})
	case "/ready":
		if err := h.Ready(); err != nil {
			writeJSON(w, http.StatusServiceUnavailable, map[string]string{"status": "unready", "reason": err.Error()})
		} else {
			writeJSON(w, http.StatusOK, map[string]string{"status": "ready"})
		}
	default:
		writeError(w, http.StatusNotFound, "NOT_FOUND", "There is no such route; the socket is at /ws")
	}
}

func (h *Hub) serveSocket(w http.ResponseWriter, r *http.Request) {
	if !h.allowsOrigin(r) {
		h.turnAway(w, r, http.StatusForbidden, "origin_forbidden", "This origin may not connect")
		return
	}
	if cause := h.takeSlot(); cause != "" {
		w.Header().Set("Retry-After", "1")
		h.turnAway(w, r, http.StatusServiceUnavailable, cause, "The hub takes no more connections at present")
		return
	}
	p := newPeer(h, r)
	if err := p.Accept(w, r, &h.sessionConfig, p); err != nil {
		h.returnSlot(false)
		return
	}
	h.peers.Set(p)
	p.Start()
	if h.isDraining() { // Shutdown may have listed the peers before this one
		p.Close(protocol.ReasonServerShutdown)
	}
}

func (h *Hub) turnAway(w http.ResponseWriter, r *http.Request, status int, cause, message string) {
	h.metrics.refused.WithLabelValues(cause).Inc()
	h.refusals.Warn("upgrade", zap.String("status", "failure"), zap.String("code", cause), zap.String("remote", r.RemoteAddr))
	writeError(w, status, strings.ToUpper(cause), message)
}

// takeSlot counts a new socket, or returns why there is no room for it.
func (h *Hub) takeSlot() (cause string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.draining:
		return "shutting_down"
	case h.open >= h.config.MaxConnections:
		return "too_many_connections"
	case h.unauthenticated >= h.config.MaxUnauthenticated:
		return "too_many_unauthenticated"
	}
	h.open++
	h.unauthenticated++
	h.sockets.Add(1)
	return ""
}

func (h *Hub) markAuthenticated() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.unauthenticated--
}

func (h *Hub) returnSlot(authenticated bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open--; !authenticated {
		h.unauthenticated--
	}
	h.sockets.Done()
}

// allowsOrigin is generous by default because a socket carries no ambient
// credential: a foreign page gains nothing without a token. With NoAuth it would.
func (h *Hub) allowsOrigin(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	page, err := url.Parse(origin)
	if h.config.NoAuth {
		remote, _, _ := net.SplitHostPort(r.RemoteAddr)
		return auth.IsLoopback(remote) && (origin == "" || err == nil && auth.IsLoopback(page.Hostname()))
	}
	return origin == "" || len(h.config.AllowedOrigins) == 0 || err == nil && strings.EqualFold(page.Host, r.Host) ||
		slices.ContainsFunc(h.config.AllowedOrigins, func(allowed string) bool { return strings.EqualFold(allowed, origin) })
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.MarshalWrite(w, body, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
}

func writeError(w http.ResponseWriter, status int, code, message string) {
	writeJSON(w, status, map[string]string{"error": code, "message": message})
}
