// Command signalhub runs a Signal Hub, and talks to one.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/demo"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/settings"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/protocol"
)

type commands struct {
	Config string `placeholder:"FILE" once:"" help:"YAML file with the flags of serve by name, and a list of issuers. Flags and variables beat it."`

	Serve       serveCommand       `cmd:"" help:"Run the hub."`
	Check       checkCommand       `cmd:"" help:"Show the settings that serve would have, and try them without starting anything."`
	Token       tokenCommand       `cmd:"" help:"Print a token that serve accepts with the same settings."`
	Verify      verifyCommand      `cmd:"" help:"Say why serve would accept or refuse a token."`
	Connect     connectCommand     `cmd:"" help:"Be an actor in the terminal: JSON lines in and out, with automatic refresh."`
	Publish     publishCommand     `cmd:"" help:"Publish to a topic through the admin API."`
	Sessions    sessionsCommand    `cmd:"" help:"List a subject's logins, or else the connected sockets."`
	Tail        tailCommand        `cmd:"" help:"Show live what happens to an actor, a subject or a topic, on all nodes."`
	Revoke      revokeCommand      `cmd:"" help:"End logins and close their sockets."`
	Reauthorize reauthorizeCommand `cmd:"" help:"Have sockets show a new token now, so that changed rights hold at once."`
	Presence    presenceCommand    `cmd:"" help:"List the members of a room."`
	Mailbox     mailboxCommand     `cmd:"" help:"Show or erase a mailbox, or list those with the oldest mail."`
	History     historyCommand     `cmd:"" help:"Print a topic's latest messages, or erase its history."`
	Play        playCommand        `cmd:"" help:"Run scripted conversations, against a hub of its own or a running one."`
	Demo        demoCommand        `cmd:"" help:"Watch two actors stream across refreshes, and three attacks fail."`
	Version     versionCommand     `cmd:"" help:"Print the version."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	arguments := os.Args[1:]
	if len(arguments) == 0 {
		arguments = []string{"--help"}
	}
	sheet, err := settings.Parse(newParser(new(commands), kong.BindTo(ctx, (*context.Context)(nil))), arguments, belongsInFile)
	if err != nil {
		fail(2, redact(err.Error(), arguments)+" (see signalhub --help)")
	}
	if command := sheet.Command.Command(); command != "serve" && command != "check" { // which have their own ways
		for _, warning := range sheet.Warnings {
			fmt.Fprintln(os.Stderr, "signalhub: warning:", warning)
		}
	}
	if err := sheet.Command.Run(sheet); err != nil {
		fail(1, err.Error())
	}
}

// belongsInFile leaves out what one run of a command is about: "capabilities" in
// the file is a slip for default-capabilities, and not meant for signalhub token.
func belongsInFile(command *kong.Node, flag *kong.Flag) bool {
	return command.Name == "serve" || flag.Name == "admin-url" || flag.Name == "url"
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

// redact takes long values out of a usage error: a secret may have gone to the wrong place.
func redact(message string, arguments []string) string {
	const shortestSecret = 16
	for _, argument := range arguments {
		if strings.HasPrefix(argument, "--") {
			_, argument, _ = strings.Cut(argument, "=")
		}
		if len(argument) >= shortestSecret && !exists(argument) && !strings.HasPrefix(message, "--role") {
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
