package main

import (
	"net/http"
	"net/http/pprof"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
	"github.com/signalhub-go/signalhub/hub/console"
)

func (n *node) publicRoutes() http.Handler {
	mux, tokens := http.NewServeMux(), n.issuer.Handler()
	mux.Handle("/", n.hub)
	for _, prefix := range []string{"/api/v1/auth/", "/oauth2/", "/.well-known/"} {
		mux.Handle(prefix, tokens)
	}
	return mux
}

func (n *node) adminRoutes() http.Handler {
	guarded := http.NewServeMux()
	guarded.Handle("/api/v1/", n.hub.AdminHandler())
	guarded.Handle("/api/v1/auth/", n.issuer.AdminHandler())
	guarded.Handle("GET /api/v1/console", console.Data(n.metrics, &n.events))
	guarded.HandleFunc("/debug/pprof/", pprof.Index)
	guarded.HandleFunc("/debug/pprof/profile", pprof.Profile)
	guarded.HandleFunc("/debug/pprof/trace", pprof.Trace)

	mux := http.NewServeMux()
	mux.Handle("GET /{$}", console.Page())
	mux.Handle("GET /console/", console.Page())
	mux.Handle("GET /metrics", promhttp.HandlerFor(n.metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.Handle("/", secrets.RequireKey(n.adminKey, guarded, func(r *http.Request) {
		n.log.Named("refusal").Warn("admin", zap.String("status", "failure"), zap.String("code", "unauthorized"), zap.String("remote", r.RemoteAddr))
	}))
	return mux
}
