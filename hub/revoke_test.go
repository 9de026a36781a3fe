package hub

import (
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/auth"
)

func TestQuestionIsNoBroadcast(t *testing.T) {
	data := []byte(string(questionMark) + `{"socket":"x"}`)
	if _, ok := unwire(broadcastChannel, data); ok {
		t.Error("a node that knows no questions would deliver one to its clients")
	}
	if _, ok := unwireQuestion(topicChannel+"news", data); ok {
		t.Error("a publication passed for a question")
	}
}

func TestCauseIsAsExactAsAStore(t *testing.T) {
	made := auth.Revocation{Scope: auth.BySubject, Value: "u", At: time.Unix(1, 2_500_000)}
	stored := made
	stored.At = time.UnixMilli(made.At.UnixMilli())
	if causeOf(made) != causeOf(stored) {
		t.Error("a socket that a node closed on reading the store would not be counted")
	}
}
