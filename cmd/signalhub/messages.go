package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/sqlite"
)

func (f dataFlags) messagesPath() string { return filepath.Join(f.DataDir, "messages.db") }

// openMessages gives a single node its store, if it has rules or a webhook, or has had.
func (f dataFlags) openMessages(ctx context.Context, config *hub.Config) (closeStore func(), err error) {
	if len(config.Mailboxes)+len(config.History) == 0 && config.WebhookURL == "" && !exists(f.messagesPath()) {
		return func() {}, nil
	}
	store, err := sqlite.Open(ctx, f.messagesPath())
	if err != nil {
		return nil, fmt.Errorf("--data-dir: %w", err)
	}
	config.Store = store
	return func() { _ = store.Close() }, nil
}
