package main

import (
	"errors"
	"net/netip"

	"github.com/nats-io/nats-server/v2/server"
)

// serveNATS has JetStream on if there is a directory. SyncAlways is what "sync_interval: always" sets.
func serveNATS(address, directory string, syncAlways bool) error {
	listen, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	host := listen.Addr().String()
	nats, err := server.NewServer(&server.Options{
		Host: host, Port: server.RANDOM_PORT, NoLog: true, NoSigs: true,
		JetStream: directory != "", StoreDir: directory, SyncAlways: syncAlways,
		Websocket: server.WebsocketOpts{Host: host, Port: int(listen.Port()), NoTLS: true},
	})
	if err != nil {
		return err
	}
	nats.Start()
	nats.WaitForShutdown()
	return errors.New("NATS has shut down")
}
