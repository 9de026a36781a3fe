package main

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestFlagsHaveTheLibrariesDefaults(t *testing.T) {
	var c commands
	rig.Must(newParser(&c).Parse([]string{"serve"}))
	service := c.Serve.Issuer.config(c.Serve.Keys)
	service.SyncInterval = issuer.Defaults().SyncInterval
	if got := c.Serve.Hub.config(); !reflect.DeepEqual(got, hub.Defaults()) || !reflect.DeepEqual(service, issuer.Defaults()) {
		t.Errorf("got %+v and %+v", got, service)
	}
}

func TestEveryFlagIsDocumented(t *testing.T) {
	manual := string(rig.Must(os.ReadFile(rig.Path("docs/settings.md"))))
	for _, command := range newParser(new(commands)).Model.Children {
		for _, flag := range command.Flags {
			if name := "`--" + strings.TrimSuffix(flag.Name, "-file"); !strings.Contains(manual, name) {
				t.Errorf("docs/settings.md lacks %s --%s", command.Name, flag.Name)
			}
		}
	}
}

func TestOriginsAreSpeltAsBrowsersDo(t *testing.T) {
	var c commands
	rig.Must(newParser(&c).Parse([]string{"serve", "--allowed-origins", "HTTPS://App.test:443/, http://localhost:5173"}))
	rig.Equal(t, strings.Join(c.Serve.Hub.config().AllowedOrigins, " "), "https://app.test http://localhost:5173")
}
