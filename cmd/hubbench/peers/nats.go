package main

import (
	"errors"
	"net/netip"

	"github.com/nats-io/nats-server/v2/server"
)

func serveNATS(address string) error {
	listen, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	host := listen.Addr().String()
	nats, err := server.NewServer(&server.Options{
		Host: host, Port: server.RANDOM_PORT, NoLog: true, NoSigs: true,
		Websocket: server.WebsocketOpts{Host: host, Port: int(listen.Port()), NoTLS: true},
	})
	if err != nil {
		return err
	}
	nats.Start()
	nats.WaitForShutdown()
	return errors.New("NATS has shut down")
}
