package input

import (
	"cmp"
	"errors"

	"github.com/signalhub-go/signalhub/protocol"
)

// BadField refuses a field of the payload, and names the slip if there is one.
func (r Request) BadField(name string, cause error) error {
	return cmp.Or(r.CheckPayload(name), Malformed("payload."+name, cause))
}

// Destination returns the address that a send is for.
func (r Request) Destination() (string, error) {
	to := r.Inner.To
	if to.IsNull() {
		to = r.To
	}
	address, err := to.Address()
	if err != nil {
		// Scripts tell a wrong destination by the last two words.
		refusal := AsRefusal(r.BadField("to", err))
		refusal.Message += "; the destination is not registered"
		return "", refusal
	}
	return string(address), nil
}

// Topic returns the topic in the payload.
func (r Request) Topic() (string, error) {
	topic, err := r.Inner.Topic.AsString().Name()
	if err != nil {
		return "", r.BadField("topic", err)
	}
	return topic, nil
}

// Audience returns the label that a broadcast is limited to, and the address that it leaves out.
func (r Request) Audience() (label string, except protocol.Address, err error) {
	field, holder := "metadata.targetCapability", r.Metadata
	if r.IsOwn {
		field, holder = "targetCapability", r.Payload
	}
	target := holder.Get("targetCapability").AsString()
	if !target.IsNull() && !target.IsString() {
		return "", "", Malformed(field, errors.New("must be a string"))
	}
	flag := r.Payload.Get("excludeSelf")
	excludeSelf, isBool := flag.Bool()
	if !isBool && !isBlank(flag) {
		return "", "", Malformed("payload.excludeSelf", errors.New("must be true or false"))
	}
	if excludeSelf {
		except = r.Sender
	}
	return string(target.Text()), except, nil
}

// ActorAddress returns the address that a request to register or unregister is
// about: the payload's, else the one that it claims to be from.
func (r Request) ActorAddress() (protocol.Address, error) {
	field, value := "payload.actorAddress", r.Payload.Get("actorAddress")
	if value.IsNull() {
		field, value = "from", r.From
	}
	if value.IsNull() {
		return r.Sender, nil
	}
	address, err := value.Address()
	if err != nil {
		return "", Malformed(field, err)
	}
	return address, nil
}
