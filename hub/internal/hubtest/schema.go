package hubtest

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

	"github.com/signalhub-go/signalhub/testdata/rig"
)

// schemas holds those of docs/asyncapi.yaml, by channel and message key.
var schemas = sync.OnceValues(func() (map[string]*jsonschema.Schema, error) {
	text, err := os.ReadFile(rig.Path("docs/asyncapi.yaml"))
	if err != nil {
		return nil, err
	}
	var document Object
	var outline struct {
		Channels map[string]struct{ Messages Object }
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

// Conforms checks a message from the hub against the published description.
func Conforms(message Message) error {
	compiled, err := schemas()
	if err != nil {
		return err
	}
	key, isNotice := strings.CutPrefix(message.Type, "hub:")
	if !isNotice && key != "pong" {
		key = "delivery"
	}
	schema := compiled["answers/"+key]
	if schema == nil || !utf8.Valid(message.Raw) || !json.Valid(message.Raw) {
		return fmt.Errorf("not a described message in UTF-8: %.500s", message.Raw)
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(message.Raw))
	if err != nil {
		return err
	}
	return schema.Validate(value)
}
