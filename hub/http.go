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

const subprotocolHeader = "Sec-WebSocket-Protocol"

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
	if h.config.NoAuth && (!isLoopback(r.RemoteAddr) || !isLoopback(h.clientAddress(r))) {
		h.turnAway(w, r, http.StatusForbidden, "origin_forbidden", "A hub without authentication serves only clients on its own machine")
		return
	}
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
	if r.Header.Get(subprotocolHeader) != "" && w.Header().Get(subprotocolHeader) == "" {
		// Most libraries hang up now. The offers stay out of the log, as one may be a token.
		p.log(h.refusals, zap.InfoLevel, "subprotocol", zap.String("remote", p.remote),
			zap.String("reason", "The hub speaks none of the subprotocols that the client offers; offer json, or none"))
	}
	h.peers.Set(p)
	p.Start()
	if h.isDraining() { // Shutdown may have listed the peers before this one
		p.Close(protocol.ReasonServerShutdown)
	}
}

func (h *Hub) turnAway(w http.ResponseWriter, r *http.Request, status int, cause, message string) {
	h.metrics.refused.WithLabelValues(cause).Inc()
	h.refusals.Warn("upgrade", zap.String("status", "failure"), zap.String("code", cause), zap.String("remote", h.clientAddress(r)))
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

func (h *Hub) clientAddress(r *http.Request) string {
	return auth.ClientAddress(r, h.config.TrustedProxies)
}

// isLoopback takes an address with or without a port.
func isLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = address
	}
	return auth.IsLoopback(host)
}

// allowsOrigin is generous by default because a socket carries no ambient
// credential: a foreign page gains nothing without a token. With NoAuth it would.
func (h *Hub) allowsOrigin(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	page, err := url.Parse(origin)
	if h.config.NoAuth {
		return origin == "" || err == nil && auth.IsLoopback(page.Hostname())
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
