package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/play"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/settings"
)

type playCommand struct {
	Files   []string `arg:"" name:"file" sep:"none" help:"Scripts, each with one or more conversations."`
	JUnit   string   `name:"junit" env:"-" once:"" placeholder:"FILE" help:"Also write the results there, as JUnit XML."`
	Compact bool     `env:"-" help:"Have the sockets ask for the compact wire."`

	URL          string `name:"url" env:"-" once:"" group:"With a running hub" help:"The hub's socket, such as ws://127.0.0.1:8787/ws. Default: a new hub for each conversation, on fake time."`
	AdminURL     string `name:"admin-url" group:"With a running hub" help:"Where its admin API is, for admin lines."`
	AdminKey     string `secret:"" group:"With a running hub" help:"Key for the admin API. Default: admin.key in the data directory."`
	AdminKeyFile string `group:"With a running hub" help:"File that holds the admin key."`
	signingFlags
}

func (c *playCommand) Run(ctx context.Context, sheet *settings.Sheet) error {
	playOne := play.Local{Compact: c.Compact}.Play
	// The url in a settings file is for connect, and must not turn a test on a real hub.
	if slices.ContainsFunc(sheet.Settings, func(s settings.Setting) bool { return s.Flag.Name == "url" && s.Origin == "flag" }) {
		remote, err := c.remote(ctx)
		if err != nil {
			return err
		}
		playOne = remote.Play
	}
	junit, err := c.createJUnit()
	if err != nil {
		return err
	}
	report := play.Run(ctx, c.Files, playOne, os.Stdout)
	fmt.Printf("%d passed, %d failed\n", report.Tests-report.Failures, report.Failures)
	if junit != nil {
		if err := errors.Join(report.WriteJUnit(junit), junit.Close()); err != nil {
			return fmt.Errorf("--junit: %w", err)
		}
	}
	if ctx.Err() != nil {
		return errors.New("interrupted")
	} else if report.Failures > 0 {
		return fmt.Errorf("%d of %d conversations failed", report.Failures, report.Tests)
	}
	return nil
}

// createJUnit returns nil without the flag. It spares a script, which
// "--junit *.txt" would otherwise take for the report.
func (c *playCommand) createJUnit() (*os.File, error) {
	if c.JUnit == "" {
		return nil, nil
	}
	if play.IsScript(c.JUnit) {
		return nil, fmt.Errorf("--junit %q would overwrite a script: name a file for the report", c.JUnit)
	}
	file, err := os.Create(c.JUnit)
	if err != nil {
		return nil, fmt.Errorf("--junit: %w", err)
	}
	return file, nil
}

func (c *playCommand) remote(ctx context.Context) (remote play.Remote, err error) {
	if u, err := url.Parse(c.URL); err != nil || u.Host == "" || !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme) {
		return remote, errors.New("--url must be a hub's socket, such as ws://127.0.0.1:8787/ws")
	}
	remote = play.Remote{URL: c.URL, AdminURL: strings.TrimSuffix(c.AdminURL, "/"), Compact: c.Compact}
	remote.Sign = func(t play.Token) (string, error) { return c.sign(ctx, t) }
	if c.AdminURL != "" {
		remote.AdminKey, err = secrets.AdminKey(c.AdminKey, c.AdminKeyFile, c.Store.DataDir, false)
	}
	return remote, err
}
