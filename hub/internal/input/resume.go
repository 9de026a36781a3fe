package input

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/stream"
)

const (
	minClientSize = 8
	maxClientSize = 128
)

// OptIn returns the client and the attempt that a hub:connect names. The client
// is empty if the request does not ask for resume.
func (r Request) OptIn() (client string, attempt uint32, err error) {
	resume := r.Metadata.Get("resume")
	if resume.Get("client") == nil && resume.Get("attempt") == nil {
		return "", 0, nil // metadata is free to hold a "resume" of the application's
	}
	client = string(resume.Get("client").Text())
	number, err := strconv.ParseUint(string(resume.Get("attempt").AsNumber()), 10, 32)
	if len(client) < minClientSize || len(client) > maxClientSize || err != nil || number == 0 {
		return "", 0, Malformed("metadata.resume",
			fmt.Errorf("must have a client of %d to %d bytes, and an attempt that is a whole number from 1", minClientSize, maxClientSize))
	}
	return client, uint32(number), nil
}

// Claim returns where r asks to go on in a stream, or nil to start at its top. One
// that is misspelt or misplaced is a claim too, so that it ends in a gap and not in silence.
func (r Request) Claim() *stream.Claim {
	resume := r.Metadata.Get("resume")
	var claim stream.Claim
	isClaim := !isBlank(resume) && !resume.IsObject() || r.HasExtras() && !isBlank(r.Payload.Get("resume"))
	for name, value := range resume.Members() {
		switch string(name.Text()) {
		case "client", "attempt":
			continue
		case "ticket":
			claim.Ticket = string(value.Text())
		case "position":
			claim.Position = string(value.Text())
		}
		isClaim = isClaim || !value.IsNull()
	}
	if !isClaim {
		return nil
	}
	return &claim
}

// Age returns how long ago a message that is sent again was first written, or 0
// for a first copy. What cannot be read counts as very long ago.
func (r Request) Age() time.Duration {
	const longAgo = 365 * 24 * time.Hour
	if r.ResentAfter.IsNull() {
		return 0
	}
	ms, err := strconv.ParseFloat(string(r.ResentAfter), 64)
	if err != nil || ms < 0 || ms > float64(longAgo.Milliseconds()) {
		return longAgo
	}
	return time.Duration(math.Ceil(ms)) * time.Millisecond
}
