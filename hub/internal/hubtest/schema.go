package hubtest

import "github.com/signalhub-go/signalhub/testdata/asyncapi"

// Conforms checks a message from the hub against the published description.
func Conforms(message Message) error { return asyncapi.Check(message.Raw) }
