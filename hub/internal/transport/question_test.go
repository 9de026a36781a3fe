package transport

import (
	"testing"

	"github.com/signalhub-go/signalhub/hub/internal/routing"
)

func TestQuestionIsNoBroadcast(t *testing.T) {
	data := []byte(string(questionMark) + `{"socket":"x"}`)
	if _, ok := routing.Unpack(routing.Broadcasts, data); ok {
		t.Error("a node that knows no questions would deliver one to its clients")
	}
	if _, ok := unpackQuestion(routing.Topic("news"), data); ok {
		t.Error("a publication passed for a question")
	}
}
