package input

import "github.com/signalhub-go/signalhub/protocol"

// Credentials returns what a connect or a refresh presents.
func (r Request) Credentials() (token []byte, nonce protocol.Value) {
	for name, value := range r.Metadata.Members() {
		switch string(name.Text()) {
		case "authToken":
			token = value.Text()
		case "nonce":
			nonce = value
		}
	}
	return token, nonce
}

// ProtocolVersion also takes the number 0.1, which is what YAML makes of "0.1".
func (r Request) ProtocolVersion() string {
	version := r.Metadata.Get("protocolVersion")
	if version.IsNumber() {
		return string(version)
	}
	return string(version.Text())
}

// TokenMissing refuses a request without a token, and names the slip if there is one.
func (r Request) TokenMissing() error {
	if token := r.Metadata.Get("authToken"); !token.IsNull() && !token.IsString() {
		return protocol.Errorf(protocol.CodeTokenMissing, "Missing authToken in metadata; it must be a string")
	}
	return protocol.Errorf(protocol.CodeTokenMissing, "Missing authToken in metadata%s", r.WhereIs("authToken"))
}
