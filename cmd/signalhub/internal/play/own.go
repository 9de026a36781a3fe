package play

import (
	"context"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/sqlite"
)

// The own hub, which nothing outside the process can reach, trusts this secret for two issuers.
const (
	ownSecret   = "a test secret of thirty-two bytes"
	otherIssuer = "other"
)

// ownHub is a hub in this process, or the nodes of a cluster.
type ownHub struct {
	nodes       []*hub.Hub
	registries  []*prometheus.Registry
	revocations auth.Revocations
	logs        *observer.ObservedLogs
	lastLogged  map[string]observer.LoggedEntry // by type

	ended    context.Context
	end      func()
	draining sync.WaitGroup
	cleanups []func()
}

func newOwnHub() *ownHub {
	o := &ownHub{lastLogged: map[string]observer.LoggedEntry{}}
	o.ended, o.end = context.WithCancel(context.Background())
	return o
}

// start runs a node for each config, and puts each socket on the next of them. A store goes into dir.
func (o *ownHub) start(dir string, wrapAdmin func(http.Handler) http.Handler, configs ...hub.Config) (stage, error) {
	core, logs := observer.New(zap.InfoLevel)
	o.logs = logs
	var clients []*http.Client
	for _, config := range configs {
		config.Logger = zap.New(core)
		node, err := o.startNode(dir, config)
		if err != nil {
			return stage{}, fmt.Errorf("cannot start the hub: %w", err)
		}
		clients = append(clients, o.serve(node))
	}
	admin, opened := o.nodes[0].AdminHandler(), -1
	if wrapAdmin != nil {
		admin = wrapAdmin(admin)
	}
	return stage{
		own: o, socketURL: "ws://hub/ws", adminURL: "http://hub", adminClient: o.serve(admin),
		sign: func(t Token) (string, error) { return t.signWith(ownSecret) },
		socketClient: func() *http.Client {
			opened++
			return clients[opened%len(clients)]
		},
	}, nil
}

func (o *ownHub) startNode(dir string, config hub.Config) (_ *hub.Hub, err error) {
	registry := prometheus.NewRegistry()
	config.Metrics, config.Revocations = registry, &o.revocations
	config.WebhookClient = &http.Client{Transport: noNetwork{}}
	if !config.NoAuth {
		keys := auth.StaticKeys{{Material: []byte(ownSecret)}}
		if config.Verifier, err = auth.NewVerifier(auth.Config{Sources: []auth.Source{{Keys: keys}, {Keys: keys, Issuer: otherIssuer}}}); err != nil {
			return nil, err
		}
	}
	if needsStore(config) {
		store, err := sqlite.Open(context.Background(), filepath.Join(dir, "messages.db"))
		if err != nil {
			return nil, err
		}
		config.Store, o.cleanups = store, append(o.cleanups, func() { _ = store.Close() })
	}
	node, err := hub.New(config)
	if err != nil {
		return nil, err
	}
	o.nodes, o.registries = append(o.nodes, node), append(o.registries, registry)
	o.cleanups = append(o.cleanups, func() { _ = node.Shutdown(o.ended) })
	return node, nil
}

func needsStore(config hub.Config) bool {
	return len(config.Mailboxes)+len(config.History)+len(config.WebhookURL) > 0 && config.Cluster == nil
}

func (o *ownHub) serve(handler http.Handler) *http.Client {
	client, stop := serveInMemory(handler)
	o.cleanups = append(o.cleanups, stop)
	return client
}

func (o *ownHub) stop() {
	o.end()
	o.draining.Wait()
	for _, cleanup := range slices.Backward(o.cleanups) {
		cleanup()
	}
}

func (o *ownHub) shutDown() { o.draining.Go(func() { _ = o.nodes[0].Shutdown(o.ended) }) }

func (o *ownHub) revoke(scope, value string) {
	o.revocations.Add(auth.Revocation{Scope: auth.Scope(scope), Value: value, At: time.Now(), Until: time.Now().Add(auth.DefaultMaxAge)})
}

// sumOf adds up a counter or a gauge: all its series, or those whose first label has the given value.
func sumOf(registries []*prometheus.Registry, name, label string) (sum float64, found bool) {
	for _, registry := range registries {
		families, _ := registry.Gather() // what it lacks after an error is not found
		for _, family := range families {
			for _, series := range family.GetMetric() {
				labels := series.GetLabel()
				if family.GetName() == name && series.GetHistogram() == nil && (label == "" || len(labels) > 0 && labels[0].GetValue() == label) {
					sum, found = sum+series.GetCounter().GetValue()+series.GetGauge().GetValue(), true
				}
			}
		}
	}
	return sum, found
}

func (o *ownHub) checkMetric(s step) error {
	switch sum, found := sumOf(o.registries, s.kind, s.text); {
	case !found:
		return &mismatch{want: encode(s.number), got: "no such counter or gauge, or none with that label"}
	case sum != s.number:
		return &mismatch{want: encode(s.number), got: encode(sum)}
	}
	return nil
}

// trimLog forgets all but the last line of each type.
func (o *ownHub) trimLog() {
	for _, entry := range o.logs.TakeAll() {
		o.lastLogged[entry.Message] = entry
	}
}

func (o *ownHub) checkLog(s step) error {
	o.trimLog()
	want := s.kind + " " + encode(s.fields)
	entry, found := o.lastLogged[s.kind]
	if !found {
		return &mismatch{want: want, got: "no log line of that type"}
	}
	fields := entry.ContextMap()
	fields["level"] = entry.Level.String()
	if d := difference(s.kind, s.fields, fields); d != "" {
		return &mismatch{want: want, got: s.kind + " " + encode(fields), detail: d}
	}
	return nil
}
