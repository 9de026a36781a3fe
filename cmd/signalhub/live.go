package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"os"
)

type presenceCommand struct {
	Topic string `arg:"" help:"The room."`
	adminClient
}

func (c *presenceCommand) Run(ctx context.Context) error {
	warnOfPattern(c.Topic)
	return c.printAll(ctx, "/api/v1/presence", "members", url.Values{"topic": {c.Topic}, "limit": {"1000"}})
}

type reauthorizeCommand struct {
	Session string `xor:"what" once:"" required:"" help:"The sockets of one login, by the sessionId that sessions --sub lists."`
	Sub     string `xor:"what" once:"" required:"" help:"The sockets of a subject."`
	Actor   string `xor:"what" once:"" required:"" help:"The sockets of an actor, by its path or its address."`
	adminClient
}

func (c *reauthorizeCommand) Run(ctx context.Context) error {
	answer, err := c.call(ctx, http.MethodPost, "/api/v1/reauthorize", struct {
		Session string `json:"sessionId,omitempty"`
		Sub     string `json:"sub,omitempty"`
		Actor   string `json:"actorId,omitempty"`
	}{c.Session, c.Sub, c.Actor})
	if err != nil {
		return err
	}
	var warnings []string
	if err := answer.Get("warnings").Unmarshal(&warnings); err != nil {
		return fmt.Errorf("the answer's warnings %w", err)
	}
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "signalhub:", warning)
	}
	asked, _ := answer.Get("asked").MarshalJSON() // null if it is not known
	_, err = fmt.Printf("{\"asked\":%s}\n", asked)
	return err
}
