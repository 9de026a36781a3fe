// Package asyncapi holds a hub's messages to docs/asyncapi.yaml, for tests.
package asyncapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// schemas holds those of docs/asyncapi.yaml, by channel and message key.
var schemas = sync.OnceValues(func() (map[string]*jsonschema.Schema, error) {
	text, err := os.ReadFile(rig.Path("docs/asyncapi.yaml"))
	if err != nil {
		return nil, err
	}
	var document map[string]any
	var outline struct {
		Channels map[string]struct{ Messages map[string]any }
	}
	if err := errors.Join(yaml.Unmarshal(text, &document), yaml.Unmarshal(text, &outline)); err != nil {
		return nil, err
	}
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(jsonschema.Draft7)
	if err := compiler.AddResource("urn:asyncapi", document); err != nil {
		return nil, err
	}
	compiled := map[string]*jsonschema.Schema{}
	for channel, content := range outline.Channels {
		for key := range content.Messages {
			location := fmt.Sprintf("urn:asyncapi#/channels/%s/messages/%s/payload", channel, key)
			if compiled[channel+"/"+key], err = compiler.Compile(location); err != nil {
				return nil, err
			}
		}
	}
	return compiled, nil
})

// Check returns why a message from the hub does not fit the published description, or nil.
func Check(envelope []byte) error {
	compiled, err := schemas()
	if err != nil {
		return err
	}
	if !utf8.Valid(envelope) || !json.Valid(envelope) {
		return fmt.Errorf("not JSON in UTF-8: %.500s", envelope)
	}
	key, isNotice := strings.CutPrefix(string(protocol.Value(envelope).Get("type").Text()), "hub:")
	if !isNotice && key != "pong" {
		key = "delivery"
	}
	schema := compiled["answers/"+key]
	if schema == nil {
		return fmt.Errorf("not a described message: %.500s", envelope)
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(envelope))
	if err != nil {
		return err
	}
	return schema.Validate(value)
}
