package play

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/signalhub-go/signalhub/hub"
)

// applySettings sets fields of config by their names in Go.
func applySettings(config *hub.Config, settings object) error {
	return setFields(reflect.ValueOf(config).Elem(), settings)
}

// Besides numbers and switches, a script may set these. The rest is code, or names files.
var otherSettings = []string{
	"Address", "NodeName", "Mailboxes", "History", "Pattern",
	"WebhookURL", "WebhookSecrets", "WebhookEvents", "WebhookAddresses",
}

func settable(of reflect.Type) map[string]bool {
	names := map[string]bool{}
	for _, field := range reflect.VisibleFields(of) {
		isPlain := slices.Contains([]reflect.Kind{reflect.Bool, reflect.Int, reflect.Int64}, field.Type.Kind())
		if field.IsExported() && isPlain || slices.Contains(otherSettings, field.Name) {
			names[field.Name] = true
		}
	}
	return names
}

func setFields(target reflect.Value, settings object) error {
	known := settable(target.Type())
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		if !known[name] {
			return fmt.Errorf("unknown setting %q: there are %s", name, keysOf(known))
		}
		if err := setField(target.FieldByName(name).Addr().Interface(), settings[name]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func setField(target, value any) (err error) {
	switch target := target.(type) {
	case *time.Duration:
		if text, isText := value.(string); isText {
			*target, err = parseDuration(text)
			return err
		}
		// A bare number is in nanoseconds, as in Go, and a small one was surely meant otherwise.
		if number, _ := value.(int); number > 0 && number < int(time.Millisecond) {
			return fmt.Errorf("%d needs a unit, as in %[1]ds", number)
		}
	case *[]hub.Rule:
		return setRules(target, value)
	}
	if value == nil || json.Unmarshal([]byte(encode(value)), target) != nil {
		return fmt.Errorf("%s is not of the type %v", encode(value), reflect.TypeOf(target).Elem())
	}
	return nil
}

func setRules(target *[]hub.Rule, value any) error {
	errNoRules := fmt.Errorf(`%s is not a list of rules, such as [{Pattern: "job/*", Age: 1h, Count: 100}]`, encode(value))
	list, isList := value.([]any)
	if !isList {
		return errNoRules
	}
	*target = make([]hub.Rule, len(list))
	for i, item := range list {
		fields, isObject := item.(object)
		if !isObject {
			return errNoRules
		}
		if err := setFields(reflect.ValueOf(&(*target)[i]).Elem(), fields); err != nil {
			return err
		}
	}
	return nil
}
