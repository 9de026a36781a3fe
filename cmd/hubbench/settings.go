package main

import (
	"crypto/tls"
	"fmt"
	"maps"

	"github.com/golang-jwt/jwt/v5"
)

// The scenarios in this file repeat some of the work in the settings that people run.

// setting is how a server is run. Its zero value is one core, no TLS, and HS256.
type setting struct {
	env    []string
	tls    *tls.Config // of the clients
	signed map[string]signedTokens
	cores  string
}

var hubAndPeers = []*contender{hubCompact, bun, centrifuge}

func settingComparisons() (all []ratio) {
	add := func(scenario string, figures ...string) {
		for _, figure := range figures {
			for _, peer := range hubAndPeers[1:] {
				all = append(all, ratio{Scenario: scenario, Figure: figure, Of: hubCompact.name, To: peer.name})
			}
		}
	}
	add("tls", idleMemory, cpuPerConnect, cpuPerDelivery, cpuPerMessage)
	add("es256", cpuPerConnect, cpuPerRefresh)
	add("rs256", cpuPerConnect, cpuPerRefresh)
	add("all-cores", cpuPerDelivery, cpuPerMessage)
	return all
}

// compareIn gives each piece of work a fresh server.
func (b *bench) compareIn(s setting, work ...func(*server) (figures, error)) error {
	return b.takeTurns(hubAndPeers, func(c *contender) (figures, error) {
		set, all := *c, figures{}
		set.setting = s
		for _, measure := range work {
			measured, err := b.onFresh(&set, nil, measure)
			if err != nil {
				return nil, err
			}
			maps.Copy(all, measured)
		}
		return all, nil
	})
}

func (b *bench) overTLS() error {
	secure, err := withTLS()
	if err != nil {
		return err
	}
	return b.compareIn(secure, func(s *server) (figures, error) {
		count, empty := b.scaled(3000), s.resident()
		cost, err := s.connectCost(count)
		return figures{cpuPerConnect: cost, idleMemory: (s.residentAtRest() - empty) / float64(count)}, err
	}, b.briefFanOut, b.briefOneToOne)
}

func (b *bench) allCores() error {
	// The servers would inherit the load's core. The kernel ignores cores that it lacks.
	return b.compareIn(setting{cores: "0-1023"}, b.briefFanOut, b.briefOneToOne)
}

func (b *bench) briefFanOut(s *server) (figures, error) {
	measured, err := b.shortFanOut(s, s)
	return figures{cpuPerDelivery: measured[cpuPerDelivery], "deliveries a second": s.throughput}, err
}

func (b *bench) briefOneToOne(s *server) (figures, error) {
	measured, err := b.shortOneToOne(s, s)
	return figures{cpuPerMessage: measured[cpuPerMessage], "messages a second": s.throughput}, err
}

func (b *bench) es256() error { return b.signedWith(jwt.SigningMethodES256) }

func (b *bench) rs256() error { return b.signedWith(jwt.SigningMethodRS256) }

func (b *bench) signedWith(method jwt.SigningMethod) error {
	const prefix = "client"
	count, actors := b.scaled(2000), []string{warmUp + "0"}
	for i := range count {
		actors = append(actors, fmt.Sprint(prefix, i))
	}
	keyed, err := withKeyPair(method, actors)
	if err != nil {
		return err
	}
	return b.compareIn(keyed, func(s *server) (figures, error) {
		var conns []*conn
		connect, err := s.cost(count, func() (err error) {
			conns, err = s.join(count, prefix, nil)
			return err
		})
		if err != nil {
			return nil, err
		}
		refresh, err := s.cost(count, func() error { return refreshAll(conns) })
		return figures{cpuPerConnect: connect, cpuPerRefresh: refresh}, err
	})
}
