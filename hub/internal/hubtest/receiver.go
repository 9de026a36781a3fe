package hubtest

import (
	"encoding/json"
	"io"
	"net/http"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// WebhookSecret is what a Receiver verifies with.
const WebhookSecret = "whsec_dGhlIHNlY3JldCBvZiBhIHRlc3QgcmVjZWl2ZXIuLi4="

// Post is one that a Receiver has verified.
type Post struct {
	Type      string
	Timestamp time.Time
	Data      Object
	ID        string    `json:"-"`
	At        time.Time `json:"-"`
}

// Receiver is a backend that checks each post with the specification's own library.
type Receiver struct {
	Posts chan Post

	t        testing.TB
	listener *Listener
	answer   atomic.Pointer[func(http.ResponseWriter, *http.Request, Post)]
}

// Receive returns a Receiver that answers 200.
func Receive(t testing.TB) *Receiver {
	r := &Receiver{Posts: make(chan Post, 1<<16), t: t}
	verifier := rig.Must(webhooks.NewWebhook(WebhookSecret))
	r.listener = Serve(t, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return
		}
		post := Post{ID: request.Header.Get("webhook-id"), At: time.Now()}
		if err := verifier.Verify(body, request.Header); err != nil || json.Unmarshal(body, &post) != nil || request.URL.Path != "/hook" {
			t.Errorf("a post to %s is not as it should be (%v): %s", request.URL, err, body)
		}
		r.Posts <- post
		if answer := r.answer.Load(); answer != nil {
			(*answer)(w, request, post)
		}
	}))
	return r
}

// Answer replaces how r answers.
func (r *Receiver) Answer(answer func(http.ResponseWriter, *http.Request, Post)) {
	r.answer.Store(&answer)
}

// Config returns config with r as its webhook.
func (r *Receiver) Config(config hub.Config) hub.Config {
	config.WebhookURL, config.WebhookClient = "http://backend/hook?key=hidden", r.listener.Client()
	config.WebhookSecrets = append(config.WebhookSecrets, WebhookSecret)
	return config
}

// Expect returns the next post, which must have the given type and these members in its data.
func (r *Receiver) Expect(kind string, data Object) Post {
	r.t.Helper()
	select {
	case post := <-r.Posts:
		if post.Type != kind || !hasMembers(post.Data, data) {
			r.t.Fatalf("want %s %v, got %+v", kind, data, post)
		}
		return post
	case <-time.After(patience):
		r.t.Fatalf("want %s %v, got nothing", kind, data)
		return Post{}
	}
}

// hasMembers reports whether got has those of want, as JSON would carry them. "<absent>" forbids one.
func hasMembers(got, want Object) bool {
	for name, member := range want {
		var wanted any
		_ = json.Unmarshal(rig.Must(json.Marshal(member)), &wanted) // it has just been encoded
		value, isPresent := got[name]
		inner, isObject := value.(Object)
		if part, ok := wanted.(Object); ok && isObject && hasMembers(inner, part) {
			continue
		}
		if isPresent == (wanted == "<absent>") || isPresent && !reflect.DeepEqual(value, wanted) {
			return false
		}
	}
	return true
}
