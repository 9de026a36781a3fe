package cluster_test

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/cluster"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/hub/sqlite"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestOverviewsAreBoundedInBothStores(t *testing.T) {
	t.Parallel()
	node := rig.Must(cluster.New(cluster.Config{Redis: rueidis.MustParseURL(rig.StartRedis(t).URL())}))
	t.Cleanup(node.Close)
	hubtest.Start(t, hub.Config{Cluster: node})
	file := rig.Must(sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "streams.db")))
	t.Cleanup(func() { _ = file.Close() })

	room := stored.Terms{Budget: 1 << 30}.Room()
	for name, store := range map[string]stored.Store{"Redis": node.KeptForTest(), "SQLite": file.Streams()} {
		for _, c := range []struct{ count, size, listed int }{
			{stored.MaxListed + 1, stored.Excerpt + 1, stored.MaxListed},
			{9, stored.MaxTaken / 8, 8},
		} {
			address, head := fmt.Sprint("@(", c.size, ")"), make([]byte, c.size)
			for i := range c.count {
				rig.Must(store.Commit([]stored.Op{
					&stored.Append{Name: fmt.Sprint(c.size, "/", i), Head: head, Stay: time.Hour, Count: 1},
					&stored.Append{IsMail: true, Name: address, Head: head, Stay: time.Hour, Count: c.count},
				}, room))
			}
			topics, peek, take := new(stored.Topics), &stored.Peek{Address: address}, &stored.Take{Address: address, Count: 1, Size: 1}
			rig.Must(store.Commit([]stored.Op{topics, peek, take}, room))
			if len(topics.Largest) != c.listed || !topics.HasMore || len(topics.Largest[0].Ending) != stored.Excerpt {
				t.Errorf("%s, %+v: listed %d topics; more: %v", name, c, len(topics.Largest), topics.HasMore)
			}
			if len(peek.Oldest) != c.listed || peek.Depth != c.count || len(peek.Oldest[0].Beginning) != stored.Excerpt {
				t.Errorf("%s, %+v: listed %d letters of %d", name, c, len(peek.Oldest), peek.Depth)
			}
			if take.Offered != 0 {
				t.Errorf("%s: a peek has handed out letters", name)
			}
		}
	}
}
