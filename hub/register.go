package hub

import (
	"bytes"
	"errors"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

// Why a subscription or a registration ended without being asked to.
const (
	lostToToken     = "forbidden"
	lostWithAddress = "unregistered"
)

// registration attaches a listed address to a session.
type registration struct {
	member
	listing *listing
	version int
}

type unregistered struct {
	ActorAddress protocol.Address `json:"actorAddress"`
	Reason       string           `json:"reason,omitempty"`
}

func (p *peer) register(r input.Request) error {
	h := p.hub
	actor, err := p.readRegistration(r)
	if err != nil {
		return err
	}
	if actor.Address == h.config.Address {
		return protocol.Errorf(protocol.CodeForbidden, "Nobody may hold the hub's address")
	}
	if err := p.require(r, auth.Register, actor.Address.Path()); err != nil {
		return err
	}
	p.mu.Lock()
	isFull := p.registrations[actor.Address] == nil && len(p.registrations) >= h.config.MaxRegistrations
	p.mu.Unlock()
	if isFull {
		return protocol.Errorf(protocol.CodeLimitExceeded, "A session may have %d registrations", h.config.MaxRegistrations)
	}
	return h.addresses.listening(string(actor.Address), func() error {
		entry := &listing{actor, p}
		if err := h.directory.put(entry); err != nil {
			return err
		}
		err := p.change(func() error {
			p.addRegistration(r, entry)
			return nil
		})
		if err != nil {
			h.directory.remove(entry)
		}
		return err
	})
}

// addRegistration needs p.mu.
func (p *peer) addRegistration(r input.Request, entry *listing) {
	address := entry.Address
	held, isHeld := p.registrations[address]
	if !isHeld {
		if held = (&registration{member: p.member(address)}); p.registrations == nil {
			p.registrations = map[protocol.Address]*registration{}
		}
		p.registrations[address] = held
	}
	held.listing = entry
	held.version++

	if string(r.From.Text()) == string(address) {
		r.Sender = address // the claim has just come true
	}
	registered := p.Encode(r.Answer(protocol.TypeRegistered, map[string]any{
		"actorAddress": address, "expiresAt": p.Lease().Deadline().UnixMilli(), "renewalToken": p.id, "version": held.version,
	}))
	if isHeld || address == p.own.address {
		p.Push(registered)
	} else {
		p.hub.addresses.add(string(address), &held.member, registered)
	}
}

func (p *peer) readRegistration(r input.Request) (actor protocol.Actor, err error) {
	if err := r.CheckPayload("actorAddress", "capabilities", "metadata"); err != nil {
		return actor, err
	}
	capabilities := r.Payload.Get("capabilities")
	metadata := r.Payload.Get("metadata")
	if metadata.IsNull() || metadata.IsEmptyArray() {
		metadata = protocol.Value("{}")
	} else if !metadata.IsObject() {
		return actor, input.Malformed("payload.metadata", errors.New("must be an object"))
	}
	if limit := p.hub.config.MaxRegistrationSize; len(metadata) > limit || len(capabilities) > limit {
		return actor, protocol.Errorf(protocol.CodeLimitExceeded, "A registration may have %d bytes each of metadata and capabilities", limit)
	}
	var labels []string
	if capabilities.Unmarshal(&labels) != nil {
		return actor, input.Malformed("payload.capabilities", errors.New("must be an array of strings"))
	}
	address, err := r.ActorAddress()
	return protocol.Actor{
		Address: address, ActorAddress: address,
		Capabilities: labels, Metadata: bytes.Clone(metadata), RegisteredAt: r.Now.UnixMilli(),
	}, err
}

// renew has nothing to do, since a registration lasts as long as its session.
func (p *peer) renew(r input.Request) error {
	if r.IsAsk() {
		p.Notify(r.Answer(protocol.TypeRenewed, map[string]any{
			"expiresAt": p.Lease().Deadline().UnixMilli(), "renewalToken": p.id,
		}))
	}
	return nil
}

func (p *peer) unregister(r input.Request) error {
	if err := r.CheckPayload("actorAddress"); err != nil {
		return err
	}
	address, err := r.ActorAddress()
	if err != nil {
		return err
	}
	return p.change(func() error {
		if held := p.registrations[address]; held != nil {
			p.dropRegistration(held)
		} else if address != p.own.address {
			return protocol.Errorf(protocol.CodeForbidden, "%s is not registered by this session", address)
		}
		if address != p.own.address {
			p.endSubscriptions(lostWithAddress, func(s *subscription) bool { return s.address == address })
		}
		if r.IsAsk() {
			p.Notify(r.Answer(protocol.TypeUnregistered, unregistered{ActorAddress: address}))
		}
		return nil
	})
}

// dropRegistration needs p.mu. The session stays reachable at its own address.
func (p *peer) dropRegistration(r *registration) {
	delete(p.registrations, r.address)
	p.hub.directory.remove(r.listing)
	p.hub.addresses.remove(string(r.address), &r.member)
}
