package sqlite_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"path/filepath"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/sqlite"
	"github.com/signalhub-go/signalhub/protocol"
)

func Example() {
	ctx := context.Background()
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	store, err := sqlite.Open(ctx, filepath.Join(dir, "messages.db"))
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()

	h, err := hub.New(hub.Config{NoAuth: true, Store: store, Mailboxes: []hub.Rule{{Pattern: "job/*"}}})
	if err != nil {
		log.Panic(err)
	}
	defer h.Shutdown(ctx) //nolint:errcheck // no socket is open
	fmt.Println(h.Send(ctx, "@(job/1)", hub.Message{Type: "resize", Data: "cat.png"}))

	answer := httptest.NewRecorder()
	h.AdminHandler().ServeHTTP(answer, httptest.NewRequestWithContext(ctx, "GET", "/api/v1/mailbox?address=job/1", nil))
	fmt.Printf("depth %s\n", protocol.Value(answer.Body.Bytes()).Get("depth"))
	// Output:
	// <nil>
	// depth 1
}
