// Command peers is the servers that Signal Hub is compared with. Each is a
// process of its own: peers KIND ADDRESS SECRET [REDIS or DIRECTORY].
package main

import (
	"log"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"
)

func main() {
	if len(os.Args) != 4 && len(os.Args) != 5 {
		log.Fatal("usage: peers centrifuge|centrifuge-lean|centrifuge-history|nats|jetstream|jetstream-lazy ADDRESS SECRET [REDIS or DIRECTORY]")
	}
	// Signal Hub gives memory back when it goes quiet, so the peers are asked to as well.
	quiet := make(chan os.Signal, 1)
	signal.Notify(quiet, syscall.SIGUSR1)
	go func() {
		for range quiet {
			runtime.GC()
			debug.FreeOSMemory()
		}
	}()

	kind, address := os.Args[1], os.Args[2]
	switch kind {
	case "nats":
		log.Fatal(serveNATS(address, "", false))
	case "jetstream", "jetstream-lazy":
		log.Fatal(serveNATS(address, os.Args[len(os.Args)-1], kind == "jetstream"))
	}
	setup := centrifugeSetup{lean: kind == "centrifuge-lean", history: kind == "centrifuge-history"}
	if len(os.Args) == 5 {
		setup.redis = os.Args[4]
	}
	log.Fatal(serveCentrifuge(address, []byte(os.Args[3]), setup))
}
