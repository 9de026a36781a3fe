package cluster

import (
	"slices"
	"strings"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// Actors implements hub.Cluster. It reads in steps, so that a long search holds
// up neither Redis nor this node's messages.
func (c *Cluster) Actors(prefix string, match func(protocol.Address) bool, label string, offset, limit int) (page []protocol.Actor, total int, _ error) {
	l, err := c.readyLink()
	if err != nil {
		return nil, 0, err
	}
	count, err := l.do(l.client.B().Zcard().Key(keyAddresses).Build()).AsInt64()
	deadline := time.Now().Add(timeout)
	for from := "[" + prefix; err == nil && len(page) < limit; {
		if time.Now().After(deadline) {
			return nil, 0, protocol.Errorf(protocol.CodeUnavailable, "The search takes too long; start the pattern with more text")
		}
		var addresses []string
		addresses, err = l.do(l.client.B().Zrange().Key(keyAddresses).Min(from).Max("("+prefix+"\xff").Bylex().Limit(0, scanSize).Build()).AsStrSlice()
		if len(addresses) == 0 {
			break
		}
		from = "(" + addresses[len(addresses)-1]
		addresses = slices.DeleteFunc(addresses, func(address string) bool { return !match(protocol.Address(address)) })
		if label == "" { // then the listings need not be read to be skipped
			skip := min(offset, len(addresses))
			addresses, offset = addresses[skip:min(skip+limit-len(page), len(addresses))], offset-skip
		}
		var actors []protocol.Actor
		actors, err = l.readListings(addresses, label)
		skip := min(offset, len(actors))
		page, offset = append(page, actors[skip:]...), offset-skip
	}
	if err != nil {
		return nil, 0, errUnavailable
	}
	return page[:min(len(page), limit)], int(count), nil
}

func (l *link) readListings(addresses []string, label string) (actors []protocol.Actor, _ error) {
	if len(addresses) == 0 {
		return nil, nil
	}
	listings, err := l.do(l.client.B().Hmget().Key(keyListings).Field(addresses...).Build()).AsStrSlice()
	for _, listing := range listings {
		var actor protocol.Actor
		if fields := strings.SplitN(listing, " ", 4); len(fields) == 4 && protocol.Value(fields[3]).Unmarshal(&actor) == nil && actor.HasLabel(label) {
			actors = append(actors, actor)
		}
	}
	return actors, err
}
