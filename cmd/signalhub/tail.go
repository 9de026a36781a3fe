package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/mattn/go-isatty"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// tailSilence is three of the hub's signs of life.
	tailSilence = 30 * time.Second
	tailRetry   = time.Second
	// tailOutage is how long a hub may be away, as in a deploy, before tail gives up.
	tailOutage      = 2 * time.Minute
	maxTailedActors = 100
)

// The targets have no variables: SIGNALHUB_ACTOR is for token and connect.
type tailCommand struct {
	Actor string `xor:"what" once:"" required:"" env:"-" help:"An actor, by its path or its address. It need not be connected."`
	Sub   string `xor:"what" once:"" required:"" env:"-" help:"A subject: its sockets, and the actors that it has now."`
	Topic string `xor:"what" once:"" required:"" env:"-" help:"A topic."`
	adminClient
}

func (c *tailCommand) Run(ctx context.Context) error {
	warnOfPattern(c.Actor + c.Sub + c.Topic)
	query := url.Values{"actor": {c.Actor}, "sub": {c.Sub}, "topic": {c.Topic}}
	var doubt error
	if c.Sub != "" {
		query["actor"], doubt = c.actorsOfSubject(ctx)
	}
	if doubt != nil {
		fmt.Fprintln(os.Stderr, "signalhub: warning: sends to some of the subject's actors may not show:", doubt)
	}
	show := func(line protocol.Value) string { return string(line) }
	if isatty.IsTerminal(os.Stdout.Fd()) {
		show = describeLine
	}
	var lastEnd time.Time
	for {
		hasBegun, err := c.follow(ctx, query, show)
		switch _, isOutput := errors.AsType[*os.PathError](err); {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // Ctrl-C is how a tail ends
		case hasBegun && !isOutput:
			lastEnd = time.Now()
			fmt.Fprintln(os.Stderr, "signalhub: the tail has broken off, and misses all until the next \"tailing\"; trying again")
		case isOutput || time.Since(lastEnd) > tailOutage:
			return err
		}
		select {
		case <-time.After(tailRetry):
		case <-ctx.Done():
		}
	}
}

// actorsOfSubject lets the tail see what is sent to a subject while it is away.
func (c *tailCommand) actorsOfSubject(ctx context.Context) (actors []string, doubt error) {
	for list, path := range map[string]string{
		"sessions":    "/api/v1/auth/sessions?limit=100&sub=",
		"connections": "/api/v1/connections?limit=1000&scope=cluster&q=",
	} {
		page, err := c.call(ctx, http.MethodGet, path+url.QueryEscape(c.Sub), nil)
		doubt = cmp.Or(doubt, err, checkComplete(page))
		if len(page.Get("next").Text()) > 0 {
			doubt = cmp.Or(doubt, fmt.Errorf("there are too many %s to look through", list))
		}
		var items []struct {
			Actor   string `json:"actorId"`
			Subject string `json:"sub"`
		}
		_ = page.Get(list).Unmarshal(&items)
		for _, item := range items {
			if item.Subject == c.Sub {
				actors = append(actors, item.Actor)
			}
		}
	}
	slices.Sort(actors)
	actors = slices.Compact(actors)
	if len(actors) > maxTailedActors {
		return actors[:maxTailedActors], fmt.Errorf("it has more than %d", maxTailedActors)
	}
	return actors, doubt
}

func (c *tailCommand) follow(ctx context.Context, query url.Values, show func(protocol.Value) string) (hasBegun bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(tailSilence, cancel)
	defer silence.Stop()
	response, err := c.request(ctx, http.MethodGet, "/api/v1/tail?"+query.Encode(), nil)
	if err != nil {
		return false, err
	}
	defer response.Body.Close()
	if !strings.HasPrefix(response.Header.Get("Content-Type"), "application/x-ndjson") {
		_, err := c.readAnswer(response)
		if err == nil {
			err = fmt.Errorf("%s answered with no tail; is it the admin listener?", c.base())
		}
		return false, err
	}
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		silence.Stop()                                                   // our own output may be slow
		if line := lines.Bytes(); strings.HasSuffix(string(line), "}") { // and so neither empty nor cut off
			if _, err := fmt.Println(show(line)); err != nil {
				return true, err
			}
		}
		silence.Reset(tailSilence)
	}
	return true, lines.Err()
}
