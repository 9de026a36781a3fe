package hub

import (
	"bytes"
	"errors"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
)

// label reads where a message is to go. The parcel has no head yet.
func label(r input.Request, action auth.Action) (p parcel, err error) {
	p.action = action
	switch action {
	case auth.Send:
		p.name, err = r.Destination()
	case auth.Publish:
		p.name, err = r.Topic()
	default:
		p.name, p.except, err = r.Audience()
	}
	if err != nil {
		return p, err
	}
	if kind := r.Inner.Type.Text(); len(kind) == 0 || bytes.HasPrefix(kind, []byte("hub:")) {
		return p, r.BadField("type", errors.New(`must be a non-empty string that does not start with "hub:"`))
	}
	if err := r.CheckAudience(action, p.name); err != nil {
		return p, err
	}
	return p, r.CheckData()
}
