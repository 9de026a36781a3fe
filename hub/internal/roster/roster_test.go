package roster

import (
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/session"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

type socket struct {
	Socket
	id      string
	lease   session.Lease
	keys    Keys
	checked int
}

func (s *socket) ID() string               { return s.id }
func (s *socket) Closing() bool            { return false }
func (s *socket) Lease() *session.Lease    { return &s.lease }
func (s *socket) EnforceRevocations() bool { s.checked++; return true }

func TestRevocationLooksOnlyAtTheSocketsThatItNames(t *testing.T) {
	r := New[*socket](0, 0, new(auth.Revocations))
	ann, bob := &socket{id: "1"}, &socket{id: "2"}
	first := &auth.Grant{Subject: "u1", Actor: "ann", Family: "login", TokenID: "first"}
	second := &auth.Grant{Subject: "u1", Actor: "ann", Family: "login", TokenID: "second"}
	r.Index(ann, &ann.keys, first)
	r.Index(bob, &bob.keys, &auth.Grant{Subject: "u2", Actor: "bob"})
	r.Index(ann, &ann.keys, second, first)
	revocations := []auth.Revocation{
		{Scope: auth.ByFamily, Value: "login"}, {Scope: auth.BySubject, Value: "u1"}, {Scope: auth.ByActor, Value: "@(ann)"},
		{Scope: auth.ByTokenID, Value: "first"}, {Scope: auth.ByTokenID, Value: "second"}, {Scope: auth.BySubject, Value: "ann"},
	}
	r.Enforce(revocations)
	rig.Equal(t, [2]int{ann.checked, bob.checked}, [2]int{5, 0})
	tab := &socket{id: "3"}
	r.Index(tab, &tab.keys, second, second)
	r.Index(ann, &ann.keys)
	r.Enforce(revocations)
	rig.Equal(t, [2]int{ann.checked, tab.checked}, [2]int{5, 4})
	r.Index(tab, &tab.keys)
	r.Index(bob, &bob.keys)
	rig.Equal(t, len(r.byClaim.first)+len(r.byClaim.more), 0)
}

func TestCauseIsAsExactAsAStore(t *testing.T) {
	made := auth.Revocation{Scope: auth.BySubject, Value: "u", At: time.Unix(1, 2_500_000)}
	stored := made
	stored.At = time.UnixMilli(made.At.UnixMilli())
	if causeOf(made) != causeOf(stored) {
		t.Error("a socket that a node closed on reading the store would not be counted")
	}
}
