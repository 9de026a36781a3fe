package hubtest_test

import (
	"testing"

	"github.com/signalhub-go/signalhub/hub/hubtest"
)

func TestMessageSurvivesACut(t *testing.T) {
	s := hubtest.Start(t)
	ann, bob := s.Connect("ann"), s.Connect("bob")

	mend := bob.Cut()
	if err := ann.Send(t.Context(), "@(bob)", "greeting", "hello"); err != nil {
		t.Fatal(err)
	}
	mend()

	if m := bob.Next(); m.From != "@(ann)" || string(m.Data) != `"hello"` {
		t.Errorf("got %s from %s", m.Data, m.From)
	}
}
