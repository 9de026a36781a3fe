// Command signalhub runs a Signal Hub, and talks to one.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/demo"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/protocol"
)

type commands struct {
	Serve    serveCommand    `cmd:"" help:"Run the hub."`
	Token    tokenCommand    `cmd:"" help:"Print a token that serve accepts with the same settings."`
	Verify   verifyCommand   `cmd:"" help:"Say why serve would accept or refuse a token."`
	Connect  connectCommand  `cmd:"" help:"Be an actor in the terminal: JSON lines in and out, with automatic refresh."`
	Publish  publishCommand  `cmd:"" help:"Publish to a topic through the admin API."`
	Sessions sessionsCommand `cmd:"" help:"List a subject's logins, or else the connected sockets."`
	Revoke   revokeCommand   `cmd:"" help:"End logins and close their sockets."`
	Demo     demoCommand     `cmd:"" help:"Watch two actors stream across refreshes, and three attacks fail."`
	Version  versionCommand  `cmd:"" help:"Print the version."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	arguments := os.Args[1:]
	if err := forgetEmptyVariables(arguments); err != nil {
		fail(2, err.Error())
	}
	if len(arguments) == 0 {
		arguments = []string{"--help"}
	}
	command, err := newParser(new(commands), kong.BindTo(ctx, (*context.Context)(nil))).Parse(arguments)
	if err != nil {
		fail(2, redact(err.Error(), arguments)+" (see signalhub --help)")
	}
	if err := command.Run(); err != nil {
		fail(1, err.Error())
	}
}

func newParser(target *commands, options ...kong.Option) *kong.Kong {
	return kong.Must(target, append(options,
		kong.Name("signalhub"),
		kong.Description("A WebSocket hub for addressed actors, whose clients swap tokens without reconnecting."),
		kong.DefaultEnvars("SIGNALHUB"),
		kong.WithHyphenPrefixedParameters(true), // a secret may start with one
	)...)
}

func fail(status int, message string) {
	fmt.Fprintln(os.Stderr, "signalhub:", message)
	os.Exit(status)
}

// forgetEmptyVariables keeps a variable that is passed on but not set from
// overriding a default, except where empty is the stricter setting.
func forgetEmptyVariables(arguments []string) error {
	// Reading this one either way could give a token more than was meant.
	if claim, isSet := os.LookupEnv("SIGNALHUB_CAPABILITIES_CLAIM"); isSet && claim == "" &&
		!strings.Contains(strings.Join(arguments, " "), "--capabilities-claim") {
		return errors.New("SIGNALHUB_CAPABILITIES_CLAIM is empty: unset it, or ignore the claim with --capabilities-claim=")
	}
	for _, variable := range os.Environ() {
		name, value, _ := strings.Cut(variable, "=")
		if value == "" && strings.HasPrefix(name, "SIGNALHUB_") && !strings.HasSuffix(name, "_CAPABILITIES") {
			_ = os.Unsetenv(name)
		}
	}
	return nil
}

// redact takes long values out of a usage error: a secret may have gone to the wrong place.
func redact(message string, arguments []string) string {
	const shortestSecret = 16
	for _, argument := range arguments {
		if strings.HasPrefix(argument, "--") {
			_, argument, _ = strings.Cut(argument, "=")
		}
		if len(argument) >= shortestSecret {
			message = strings.ReplaceAll(message, argument, "…")
		}
	}
	return message
}

type demoCommand struct{}

func (demoCommand) Run(ctx context.Context) error { return demo.Run(ctx, os.Stdout) }

type versionCommand struct{}

func (versionCommand) Run() error {
	_, err := fmt.Printf("signalhub %s (protocol %s, %s)\n", hub.Version, protocol.Version, runtime.Version())
	return err
}
