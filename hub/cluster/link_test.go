package cluster_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/hub/cluster"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// member is a Cluster with no hub, which counts what it is told.
type member struct {
	*cluster.Cluster
	gaps, slowness atomic.Int64
}

func (m *member) Deliver(string, []byte) (delivered, failed int) {
	time.Sleep(time.Duration(m.slowness.Load()))
	return 1, 0
}
func (*member) Displace(string) {}
func (m *member) Gap(string)    { m.gaps.Add(1) }
func (m *member) isReady() bool { return m.Ready() == nil }

func startMember(t *testing.T, redisURL string) *member {
	t.Helper()
	joined, err := cluster.New(cluster.Config{Redis: rueidis.MustParseURL(redisURL)})
	rig.Equal(t, err, nil)
	t.Cleanup(joined.Close)
	m := &member{Cluster: joined}
	m.Start(m, "all")
	return m
}

// send forwards so many bytes, and returns how many got them or else the error.
func (m *member) send(channel string, size int) string {
	outcome := make(chan string, 1)
	m.Forward(channel, make([]byte, size), func(delivered, _ int, err error) {
		if err != nil {
			outcome <- err.Error()
		} else {
			outcome <- fmt.Sprint(delivered)
		}
	})
	return <-outcome
}

// relink has Redis drop every subscriber, and waits until m is back.
func (m *member) relink(t *testing.T, redis *rig.Redis) {
	gaps := m.gaps.Load()
	redis.Do("CLIENT", "KILL", "TYPE", "pubsub")
	rig.Eventually(t, "the node has a new link", func() bool { return m.gaps.Load() > gaps })
}

func named(name string) protocol.Actor { return protocol.Actor{Address: protocol.AddressOf(name)} }

func says(t *testing.T, err error, text string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), text) {
		t.Fatalf("got %v, want %q", err, text)
	}
}

func TestFailoverBehindOneAddress(t *testing.T) {
	t.Parallel()
	old, promoted := rig.StartRedis(t), rig.StartRedis(t)
	address := rig.StartProxy(t, old.Address)
	m := startMember(t, "redis://"+address.Address)
	rig.Equal(t, m.Register("session", named("worker")), nil)
	address.Redirect(promoted.Address)
	rig.Equal(t, old.Do("REPLICAOF", "127.0.0.1", promoted.Port), "OK")
	demoted := time.Now()
	rig.Eventually(t, "the node is back, or late", func() bool { return m.gaps.Load() > 0 || time.Since(demoted) > 10*time.Second })
	rig.Equal(t, m.Ready(), nil)
	rig.Equal(t, m.send("all", 1), "1")
	rig.Equal(t, promoted.Do("HKEYS", "{signalhub}:1:listings"), "@(worker)")
}

func TestNodeStartsBeforeRedis(t *testing.T) {
	t.Parallel()
	redis := rig.NewRedis(t)
	m := startMember(t, redis.URL())
	says(t, m.Ready(), "unavailable")
	says(t, m.Register("session", named("worker")), "unavailable")
	_, err := m.NonceUsed([]byte("nonce"))
	says(t, err, "unavailable")
	m.Unregister("session", "@(worker)")
	rig.Equal(t, m.Sharded(), false)
	redis.Start()
	rig.Eventually(t, "the node is ready", m.isReady)
	rig.Equal(t, m.send("all", 1), "1")
}

func TestRefusalByRedisStopsANode(t *testing.T) {
	t.Parallel()
	redis := rig.NewRedis(t, "requirepass right", "user scriptless on >right ~* &* +@all -eval",
		"user keyless on >right &* +@all", "user mute on >right ~* resetchannels +@all")
	redis.CLI = []string{"-a", "right"}
	redis.Start()
	for credentials, cause := range map[string]string{
		"": "NOAUTH", ":wrong@": "WRONGPASS", "scriptless:right@": "NOPERM", "keyless:right@": "NOPERM", "mute:right@": "NOPERM",
	} {
		_, err := cluster.New(cluster.Config{Redis: rueidis.MustParseURL("redis://" + credentials + redis.Address)})
		says(t, err, cause)
	}
}

func TestClusterRunsUnderTheManualsUser(t *testing.T) {
	onEachTopology(t, func(t *testing.T, servers []*rig.Redis) {
		for _, server := range servers {
			rig.Equal(t, server.Do(strings.Fields(rig.Example(t, "docs/cluster.md", "A user for the hub", "text"))...), "OK")
			rig.Equal(t, server.Do("CONFIG", "SET", "requirepass", "root"), "OK")
			server.CLI = []string{"-a", "root"}
		}
		s := setScene(t, "redis://signalhub:PASSWORD@"+servers[0].Address)
		s.recovers(-1)
		rig.Equal(t, s.alice.Register(t.Context(), client.Registration{}), nil)
		rotated := s.nodes[1].Rotate(s.nodes[0].Login("carol"), "")
		socket := rig.Connect(t, s.nodes[1].SocketURL, rotated.Text("accessToken"))
		socket.Refresh(s.nodes[0].Rotate(rotated, "").Text("accessToken"), "nonce")
		socket.Expect("hub:token_refreshed")
		rig.Equal(t, s.nodes[0].Admin("POST", "/api/v1/auth/revoke", `{"actorId":"carol"}`).Status, 200)
		rig.Equal(t, socket.Expect("hub:disconnect")["reason"], "revoked")
		_ = s.bob.Close()
		rig.Eventually(t, "bob's registration is gone", func() bool { return s.alice.discovered() == "alice" })
		for _, server := range servers {
			rig.Equal(t, server.Do("ACL", "LOG"), "")
			server.CLI = []string{"--user", "signalhub", "--pass", "PASSWORD"}
			rig.Equal(t, strings.HasPrefix(server.Do("FLUSHALL"), "NOPERM"), true)
			rig.Equal(t, strings.HasPrefix(server.Do("GET", "another:key"), "NOPERM"), true)
		}
	})
}
