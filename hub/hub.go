// Package hub is a WebSocket hub for addressed actors, whose clients swap their
// tokens without reconnecting. A Hub is an http.Handler.
package hub

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tidwall/btree"
	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/hub/internal/nonces"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/session"
)

// Version is the version of Signal Hub.
const Version = "0.2.0"

// maxDrainStep keeps a hub with few sessions from dawdling through its drain.
const maxDrainStep = 100 * time.Millisecond

// Hub routes messages between sessions.
//
// Locks are taken in this order: peer, directory or index, group, outbox.
type Hub struct {
	config        Config
	terms         session.Terms
	sessionConfig session.Config
	budget        session.Budget
	log, refusals *zap.Logger
	metrics       *metrics
	stopWatching  func()

	peers     *btree.BTreeG[*peer] // by id, which is the order of arrival
	addresses index
	topics    index
	directory directory
	nonces    nonces.Store
	enforcer  enforcer

	relieving sync.Mutex // held while the fullest outboxes are closed
	sockets   sync.WaitGroup

	mu              sync.Mutex
	open            int // sockets, until they are released
	unauthenticated int
	draining        bool
}

// New returns a Hub that is ready to serve.
func New(config Config) (*Hub, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	h := &Hub{
		config:   config,
		terms:    session.Terms{Grace: config.Grace, RefreshInterval: config.RefreshInterval, AllowSubjectChange: config.AllowSubjectChange},
		budget:   session.Budget{Limit: int64(config.OutboxBudget)},
		log:      config.Logger,
		refusals: config.Logger.Named("refusal"),
		peers:    btree.NewBTreeG(func(a, b *peer) bool { return a.id < b.id }),
		nonces:   nonces.NewCache(config.MaxNonces),
	}
	h.sessionConfig = session.Config{
		HubAddress:        config.Address,
		MaxMessageSize:    config.MaxMessageSize,
		MaxDepth:          config.MaxDepth,
		MessageRate:       config.MessageRate,
		OutboxSize:        config.OutboxSize,
		Budget:            &h.budget,
		Workers:           session.NewWorkers(),
		ConnectTimeout:    config.ConnectTimeout,
		HeartbeatInterval: config.HeartbeatInterval,
		IdleTimeout:       config.IdleTimeout,
		WriteTimeout:      config.WriteTimeout,
	}
	var err error
	if h.metrics, err = newMetrics(h); err != nil {
		return nil, fmt.Errorf("register metrics: %w", err)
	}
	h.enforcer.init(h)
	if cluster := config.Cluster; cluster != nil {
		h.addresses.cluster, h.addresses.prefix = cluster, addressChannel
		h.topics.cluster, h.topics.prefix = cluster, topicChannel
		h.directory.cluster = cluster
		h.nonces = nonces.Shared{Local: h.nonces, Cluster: cluster}
		cluster.Start(node{h}, broadcastChannel)
	}
	h.stopWatching = config.Revocations.Attach(&h.enforcer)
	return h, nil
}

// Ready returns why the hub should get no new clients at present, or nil.
func (h *Hub) Ready() error {
	if h.isDraining() {
		return errors.New("shutting down")
	}
	if err := h.clusterReady(); err != nil || h.config.Verifier == nil {
		return err
	}
	if h.config.Verifier.Ready() != nil { // its error, which is logged, can name internal hosts
		return errors.New("a key source or the token store is not available")
	}
	return nil
}

func (h *Hub) clusterReady() error {
	if h.config.Cluster == nil {
		return nil
	}
	return h.config.Cluster.Ready()
}

func (h *Hub) isDraining() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.draining
}

// Shutdown turns new clients away and closes the sessions, each after its
// outbox is written, spread over Config.Drain so that they do not all come back
// at once. When ctx ends first, it drops the rest and returns ctx's error.
// http.Server.Shutdown does none of this, as it ignores upgraded connections.
func (h *Hub) Shutdown(ctx context.Context) error {
	h.mu.Lock()
	h.draining = true
	h.mu.Unlock()
	defer h.stopWatching()
	defer h.sessionConfig.Workers.Stop()

	peers, start := h.peers.Items(), time.Now()
	step := min(h.config.Drain/time.Duration(max(1, len(peers))), maxDrainStep)
	for i, p := range peers {
		select {
		case <-time.After(time.Until(start.Add(time.Duration(i) * step))):
		case <-ctx.Done():
		}
		p.Close(protocol.ReasonServerShutdown)
	}

	stopAborting := context.AfterFunc(ctx, func() {
		for _, p := range h.peers.Items() {
			p.Abort(protocol.ReasonServerShutdown)
		}
	})
	h.sockets.Wait()
	if !stopAborting() {
		return ctx.Err()
	}
	return nil
}

// eachPeer ranges over a snapshot of the open sockets, holding no lock.
func (h *Hub) eachPeer(yield func(*peer) bool) { h.peers.Copy().Scan(yield) }
