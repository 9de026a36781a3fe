package main

import (
	"crypto/tls"
	"net/http"
	"os"
	"time"
)

// listen uses TLS if there is a certificate in the hub's variables.
func listen(address string, handler http.Handler) error {
	server := &http.Server{Addr: address, Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	chain := os.Getenv("SIGNALHUB_TLS_CERT")
	if chain == "" {
		return server.ListenAndServe()
	}
	certificate, err := tls.X509KeyPair([]byte(chain), []byte(os.Getenv("SIGNALHUB_TLS_KEY")))
	if err != nil {
		return err
	}
	server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{certificate}}
	return server.ListenAndServeTLS("", "")
}
