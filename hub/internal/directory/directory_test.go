package directory

import (
	"fmt"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func listing(path, session, owner string) *Listing {
	return &Listing{protocol.Actor{Address: protocol.AddressOf(path), Metadata: protocol.Value(strings.Repeat("x", 1000))}, session, owner}
}

func TestAnOwnerIsBoundedOverAllItsSessions(t *testing.T) {
	var displaced []string
	d := New(&Local{Displace: func(id string) { displaced = append(displaced, id) }}, 3000)
	a, b, moved := listing("a", "1", "ann"), listing("b", "2", "ann"), listing("a", "3", "ann")
	rig.Equal(t, fmt.Sprint(d.Put(a), d.Put(b)), "<nil> <nil>")
	rig.Equal(t, fmt.Sprint(d.Put(listing("c", "3", "ann"))), "limit_exceeded: An actor's registrations may have 3000 bytes in all")
	rig.Equal(t, d.Put(listing("c", "4", "bob")), nil)
	rig.Equal(t, d.Put(moved), nil)
	d.Remove(a) // as its displaced session ends
	rig.Equal(t, d.Put(listing("d", "3", "ann")) != nil, true)

	page, total, _ := d.Search(Query{Pattern: "*", Limit: 2})
	rig.Equal(t, fmt.Sprint(displaced, page.Actors[0].Address, page.HasMore, total), "[1]@(a)true 3")
	d.Remove(moved)
	d.Remove(b)
	rig.Equal(t, len(d.accounts), 1)
}
