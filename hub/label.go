package hub

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// label reads where a message is to go. The parcel has no head yet.
func (r request) label(action auth.Action) (p parcel, err error) {
	p.action = action
	switch action {
	case auth.Send:
		p.name, err = r.destination()
	case auth.Publish:
		p.name, err = r.topic()
	default:
		p.name, p.except, err = r.audience()
	}
	if err != nil {
		return p, err
	}
	if kind := r.Inner.Type.Text(); len(kind) == 0 || bytes.HasPrefix(kind, []byte("hub:")) {
		return p, r.badField("type", errors.New(`must be a non-empty string that does not start with "hub:"`))
	}
	if err := r.checkAudience(p); err != nil {
		return p, err
	}
	return p, r.checkData()
}

// badField refuses a field of the payload, and names the slip if there is one.
func (r request) badField(name string, cause error) error {
	return cmp.Or(r.checkPayload(name), malformed("payload."+name, cause))
}

func (r request) destination() (string, error) {
	to := r.Inner.To
	if to.IsNull() {
		to = r.To
	}
	address, err := to.Address()
	if err != nil {
		// Scripts tell a wrong destination by the last two words.
		refusal := asRefusal(r.badField("to", err))
		refusal.Message += "; the destination is not registered"
		return "", refusal
	}
	return string(address), nil
}

func (r request) topic() (string, error) {
	topic, err := r.Inner.Topic.AsString().Name()
	if err != nil {
		return "", r.badField("topic", err)
	}
	return topic, nil
}

// audience returns the label that a broadcast is limited to, and the address that it leaves out.
func (r request) audience() (label string, except protocol.Address, err error) {
	field, holder := "metadata.targetCapability", r.Metadata
	if r.isOwn {
		field, holder = "targetCapability", r.Payload
	}
	target := holder.Get("targetCapability").AsString()
	if !target.IsNull() && !target.IsString() {
		return "", "", malformed(field, errors.New("must be a string"))
	}
	flag := r.Payload.Get("excludeSelf")
	excludeSelf, isBool := flag.Bool()
	if !isBool && !isBlank(flag) {
		return "", "", malformed("payload.excludeSelf", errors.New("must be true or false"))
	}
	if excludeSelf {
		except = r.from
	}
	return string(target.Text()), except, nil
}
