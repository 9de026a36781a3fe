package main

import (
	"net/url"
	"strings"
	"unicode"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
	"github.com/signalhub-go/signalhub/hub"
)

type webhookFlags struct {
	WebhookURL        word     `name:"webhook-url" once:"" help:"Where events are posted."`
	WebhookSecret     []string `secret:"" sep:"none" help:"whsec_ and a key in base64, with which they are signed. Give two while you rotate it."`
	WebhookSecretFile string   `help:"File that holds one or two secrets, a line each."`
	WebhookEvents     names    `help:"Types of events to post, such as actor.offline or presence.*. Default: all."`
	WebhookAddress    names    `help:"Addresses, such as backend/*, whose sends are posted as the event message. No socket may take them."`
}

// configure gives config the webhook.
func (f webhookFlags) configure(config *hub.Config) error {
	written, err := secrets.Read("--webhook-secret", strings.Join(f.WebhookSecret, "\n"), f.WebhookSecretFile)
	config.WebhookURL, config.WebhookEvents, config.WebhookAddresses = string(f.WebhookURL), f.WebhookEvents, f.WebhookAddress
	// None of these can be part of a secret.
	config.WebhookSecrets = strings.FieldsFunc(written, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,"'`, r) })
	return err
}

func (f webhookFlags) isInTheClear() bool {
	location, err := url.Parse(string(f.WebhookURL))
	return err == nil && location.Scheme == "http" && !auth.IsLoopback(location.Hostname())
}
