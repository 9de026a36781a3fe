package play

import (
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/cluster"
	"github.com/signalhub-go/signalhub/testdata/asyncapi"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func ownConversations(t *testing.T) (all []Conversation) {
	for _, file := range rig.Must(filepath.Glob(rig.Path("testdata/*.txt"))) {
		all = append(all, Read(file)...)
	}
	if len(all) == 0 {
		t.Fatal("found no conversation")
	}
	return all
}

func (c Conversation) testName() string {
	return strings.TrimSuffix(filepath.Base(c.File), ".txt") + "/" + c.Title
}

func heldToOpenAPI(t *testing.T) func(http.Handler) http.Handler {
	return func(admin http.Handler) http.Handler { return rig.HeldToOpenAPI(t, admin) }
}

func TestConversations(t *testing.T) {
	for _, c := range ownConversations(t) {
		for wire, isCompact := range map[string]bool{"envelope": false, "compact": true} {
			t.Run(c.testName()+"/"+wire, func(t *testing.T) {
				local := Local{Compact: isCompact, checkMessage: asyncapi.Check, wrapAdmin: heldToOpenAPI(t)}
				if failure := local.Play(t.Context(), c); failure != nil {
					t.Fatal(failure.Describe(c.File))
				}
			})
		}
	}
}

var readsHubClock = regexp.MustCompile(`^wait |\$\((hub|sec)|retryAfter|expiresIn|refreshIn`)

// A real Redis cannot live on fake time, which leaves out those that move the clock or need it to stand still.
func TestConversationsAcrossNodes(t *testing.T) {
	t.Parallel()
	for name, start := range rig.Topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := start(t)
			for i, c := range ownConversations(t) {
				if slices.ContainsFunc(c.lines, func(l line) bool { return readsHubClock.MatchString(l.text) }) {
					continue
				}
				t.Run(c.testName(), func(t *testing.T) {
					on := threeNodes(t, servers, c.settings)
					on.isCompact = (i%2 == 0) == (len(servers) == 1) // each wire on one of the topologies
					failure := c.fault
					if failure == nil {
						failure = c.perform(t.Context(), on, new(atomic.Pointer[line]))
					}
					if failure != nil {
						t.Fatal(failure.Describe(c.File))
					}
				})
			}
		})
	}
}

// gaugeReader adds up a gauge. It spares the checks of Gather, which would be half of the test's work.
func gaugeReader(t *testing.T) func([]*prometheus.Registry, string) float64 {
	names := map[*prometheus.Desc]string{}
	return func(registries []*prometheus.Registry, name string) (sum float64) {
		metrics, found := make(chan prometheus.Metric, 64), false
		go func() {
			defer close(metrics)
			for _, registry := range registries {
				registry.Collect(metrics)
			}
		}()
		for metric := range metrics {
			desc := metric.Desc()
			if names[desc] == "" {
				names[desc] = strings.Split(desc.String(), `"`)[1]
			}
			if names[desc] == "signalhub_"+name {
				var series dto.Metric
				rig.Equal(t, metric.Write(&series), nil)
				sum, found = sum+series.GetGauge().GetValue(), true
			}
		}
		if !found {
			t.Fatalf("there is no metric %s", name)
		}
		return sum
	}
}

func threeNodes(t *testing.T, servers []*rig.Redis, config hub.Config) stage {
	for _, server := range servers {
		server.Do("FLUSHALL")
	}
	configs := []hub.Config{config, config, config}
	var links []*prometheus.Registry
	for i := range configs {
		links = append(links, prometheus.NewRegistry())
		node := rig.Must(cluster.New(cluster.Config{Redis: rueidis.MustParseURL(servers[0].URL()), Metrics: links[i]}))
		t.Cleanup(node.Close)
		configs[i].Cluster = node
	}
	own := newOwnHub()
	t.Cleanup(own.stop)
	on := rig.Must(own.start("", heldToOpenAPI(t), configs...))
	on.checkMessage = asyncapi.Check
	gauge := gaugeReader(t)
	on.settle = func(ctx context.Context, sockets []*socket) error {
		// A pong says that the hub has dealt with all that came before the ping.
		answering := func() (open float64) {
			for _, s := range sockets {
				if s.conn.Ping(ctx) == nil {
					open++
				}
			}
			return open
		}
		nodes := own.registries
		for deadline := time.Now().Add(rig.Patience); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			if answering() == gauge(nodes, "connections")+gauge(nodes, "unauthenticated_connections") && gauge(nodes, "stream_pending") == 0 &&
				gauge(links, "redis_pending") == 0 && gauge(nodes, "stream_pending") == 0 && gauge(nodes, "outbox_bytes") == 0 {
				answering()
				return nil
			}
		}
		return errors.New("the nodes have not come to rest")
	}
	return on
}
