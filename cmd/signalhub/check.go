package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/settings"
	"github.com/signalhub-go/signalhub/hub"
)

type checkCommand struct{ serveFlags }

// findings prints what check finds, and counts the faults.
type findings struct{ faults int }

func (f *findings) note(what string, err error) {
	if err == nil {
		fmt.Println("ok     ", what)
		return
	}
	f.faults++
	fmt.Printf("FAULT   %s: %v\n", what, err)
}

// Run does what serve does before it listens, but leaves nothing behind, so it
// can run beside the hub that it checks.
func (c *checkCommand) Run(ctx context.Context, sheet *settings.Sheet) error {
	providers, err := c.Keys.providers(sheet)
	if err != nil {
		return err
	}
	printSettings(sheet, providers)
	for _, warning := range append(c.warnings(sheet, providers), c.unsafe(sheet, providers)...) {
		fmt.Println("warning", warning)
	}
	var found findings
	found.note("listeners", c.checkListeners())
	if c.TLSCert != "" {
		found.note("TLS certificate", c.checkCertificate())
	}
	found.note("admin key", c.checkAdminKey())
	found.note("token store", c.Store.check(ctx))
	if path := c.Store.messagesPath(); exists(path) && !c.Store.clustered() {
		found.note("message store", checkDatabase(path))
	}
	found.note("limits and lifetimes", c.checkLimits(ctx))
	c.checkKeys(ctx, providers, &found)
	if found.faults > 0 {
		return fmt.Errorf("faults found: %d", found.faults)
	}
	return nil
}

func printSettings(sheet *settings.Sheet, providers []provider) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, setting := range sheet.Settings {
		if setting.Flag.Name != "help" {
			fmt.Fprintf(table, "%s\t%s\t%s\n", setting.Flag.Name, setting.Origin, shown(setting))
		}
	}
	for i, p := range providers[1:] {
		for _, setting := range p.settings {
			if setting.IsGiven() || setting.Flag.HasDefault {
				fmt.Fprintf(table, "issuers[%d].%s\t%s\t%s\n", i, setting.Flag.Name, setting.Origin, shown(setting))
			}
		}
	}
	fmt.Fprintln(table)
	_ = table.Flush()
}

// shown spells a setting's value on one line, without its secrets.
func shown(setting settings.Setting) string {
	switch flag := setting.Flag; {
	case !setting.IsGiven() && flag.IsBool():
		return "false"
	case !setting.IsGiven():
		return cmp.Or(flag.Default, "-")
	case setting.IsSecret():
		return "(hidden)"
	}
	return strings.Join(convertAll(setting.InEffect(), func(value string) string {
		_, isPEM := secrets.InlinePEM(value)
		switch {
		case isPEM:
			return "(PEM text)"
		case value != "" && isSecretsFile.MatchString(setting.Flag.Name) && !exists(value):
			return "(no such file)" // and perhaps the secret itself
		}
		if value = withoutCredentials(value); value == "" || strings.ContainsFunc(value, unicode.IsControl) {
			return strconv.Quote(value)
		}
		return value
	}), "  ")
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (c *checkCommand) checkListeners() error {
	public, err := net.ResolveTCPAddr("tcp", c.Listen)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	admin, err := net.ResolveTCPAddr("tcp", c.Admin.AdminListen)
	switch {
	case err != nil:
		return fmt.Errorf("--admin-listen: %w", err)
	case c.Hub.NoAuth && !public.IP.IsLoopback():
		return errNoAuthInPublic
	case public.Port != 0 && public.Port == admin.Port && (public.IP.Equal(admin.IP) || public.IP == nil || admin.IP == nil):
		return errors.New("--listen and --admin-listen are the same")
	}
	return nil
}

func (c *checkCommand) checkCertificate() error {
	cert := certificate{chain: c.TLSCert, key: c.TLSKey}
	if err := cert.load(); err != nil {
		return err
	}
	if end := cert.current.Load().Leaf.NotAfter; time.Now().After(end) {
		return fmt.Errorf("--tls-cert expired on %s", end.Format(time.DateOnly))
	}
	return nil
}

func (c *checkCommand) checkAdminKey() error {
	if c.Admin.AdminKey+c.Admin.AdminKeyFile == "" && !exists(secrets.AdminKeyPath(c.Store.DataDir)) {
		return checkWritable(c.Store.DataDir) // serve will make one
	}
	_, err := secrets.AdminKey(c.Admin.AdminKey, c.Admin.AdminKeyFile, c.Store.DataDir, false)
	return err
}

// checkWritable reports why no file could be made in a directory, which may have yet to be made.
func checkWritable(directory string) error {
	for !exists(directory) && filepath.Dir(directory) != directory {
		directory = filepath.Dir(directory)
	}
	file, err := os.CreateTemp(directory, ".check")
	if err != nil {
		return fmt.Errorf("--data-dir: cannot write in %s: %w", directory, errors.Unwrap(err))
	}
	return errors.Join(file.Close(), os.Remove(file.Name()))
}

// checkLimits has the libraries judge their settings, on a store that is thrown away.
func (c *checkCommand) checkLimits(ctx context.Context) error {
	scratch, err := os.MkdirTemp("", "signalhub-check")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	config, service := c.configs()
	if err := c.Webhook.configure(&config); err != nil {
		return err
	}
	_, closeIssuer, err := storeFlags{dataFlags: dataFlags{scratch}}.openIssuer(ctx, service)
	if err != nil {
		return err
	}
	closeIssuer()
	closeMessages, err := dataFlags{scratch}.openMessages(ctx, &config)
	if err != nil {
		return err
	}
	defer closeMessages()
	config.NoAuth = true // in place of a verifier
	h, err := hub.New(config)
	if err != nil {
		return inFlags(err)
	}
	return h.Shutdown(ctx)
}

func (c *checkCommand) checkKeys(ctx context.Context, providers []provider, found *findings) {
	var n node
	trust, err := c.Keys.open(providers, &n.files, zap.NewNop())
	if found.note("secrets and key files", err); err != nil {
		return
	}
	defer trust.close()
	for _, set := range trust.keySets {
		if _, err = set.Keys(); err != nil {
			err = set.Refetch(ctx)
		}
		if err != nil {
			err = errors.New(explainFetch(err))
		}
		found.note("keys of "+withoutCredentials(set.issuer), err)
	}
}
